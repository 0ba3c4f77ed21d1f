#!/usr/bin/env bash
# Test against other versions of the dependencies, in an environment of their own under output/.
#
#   scripts/test_versions.sh newest    the latest releases, on Python 3.13
#   scripts/test_versions.sh lowest    the lower bounds of pyproject.toml, on Python 3.11
#
# Further arguments go to pytest, such as `@tests/quick_share.txt`. `--install` only installs.
set -euo pipefail
cd "$(dirname "$0")/.."

lower_bounds() {
    "$venv/bin/python" - <<'END'
import re, tomllib

with open("pyproject.toml", "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        print("==".join(re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()))
END
}

create_environment() {
    # A pyenv shim is on the path even while its version is not selected.
    if PYENV_VERSION=$version "python$version" -c "" 2>/dev/null; then
        PYENV_VERSION=$version "python$version" -m venv "$venv"
    elif command -v micromamba >/dev/null; then
        micromamba create -q -y --prefix "$venv" --override-channels -c conda-forge "python=$version" pip
    elif command -v uv >/dev/null; then
        uv venv --quiet --seed --python "$version" "$venv"
    else
        echo "Python $version is needed. Install it, or micromamba or uv, which can fetch it." >&2
        exit 1
    fi
}

case "${1:-}" in
    newest) version=3.13 ;;
    lowest) version=3.11 ;;
    *) echo "Usage: $0 newest|lowest [--install | arguments of pytest]" >&2; exit 2 ;;
esac
venv="$PWD/output/venv-$1"

if ! cmp -s pyproject.toml "$venv/installed"; then
    rm -rf "$venv"
    create_environment
    pins=$([ "$1" = newest ] || lower_bounds)
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e ".[test]" $pins
    cp pyproject.toml "$venv/installed"
fi
shift
[ "${1:-}" != --install ] || exit 0

"$venv/bin/python" -c 'import jax, numpy; print("JAX", jax.__version__, "and NumPy", numpy.__version__)'
export OPENBLAS_NUM_THREADS=1
exec "$venv/bin/python" -m pytest -n "${WORKERS:-2}" --dist worksteal "$@"
