# Sourced by the other scripts: go to the checkout, and install the package with the extras $1 in .venv.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ ! -x .venv/bin/python ]; then
    for python in "${PYTHON:-python3}" python python3.13 python3.12 python3.11 ""; do
        [ -n "$python" ] || { echo "Python 3.11 or later is needed. Set PYTHON to its path." >&2; exit 1; }
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
    done
    # The system's build of the same version traces faster than pyenv's, which is compiled without profiling.
    system=/usr/bin/python$("$python" -c 'import sys; print(*sys.version_info[:2], sep=".")')
    if [ -z "${PYTHON:-}" ] && [[ $("$python" -c 'import sys; print(sys.base_prefix)') == *pyenv* ]]; then
        "$system" -c 'import ensurepip' 2>/dev/null && python=$system
    fi
    "$python" -m venv .venv
fi
# A stamp for each extra, so that a script that needs only some of them does not run pip again.
extras=$(tr , ' ' <<<"plain,${1:-}")
for extra in $extras; do
    cmp -s pyproject.toml ".venv/installed-$extra" && continue
    .venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}"
    for installed in $extras; do
        cp pyproject.toml ".venv/installed-$installed"
    done
done
