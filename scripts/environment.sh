# Sourced by the other scripts: go to the checkout, and install the package with the extras $1 in .venv.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ ! -x .venv/bin/python ]; then
    for python in "${PYTHON:-python3}" python python3.13 python3.12 python3.11 ""; do
        [ -n "$python" ] || { echo "Python 3.11 or later is needed. Set PYTHON to its path." >&2; exit 1; }
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    "$python" -m venv .venv
fi
stamp=".venv/installed-${1:-plain}"
if ! cmp -s pyproject.toml "$stamp"; then
    .venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}"
    cp pyproject.toml "$stamp"
fi
