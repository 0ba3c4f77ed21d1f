#!/usr/bin/env bash
# Set up .venv, and run the tests. Arguments go to pytest; `-m long` and `-m slow` run those that it leaves out.
set -euo pipefail
source "$(dirname "$0")/environment.sh" test
export OPENBLAS_NUM_THREADS=1
exec .venv/bin/python -m pytest -n "${WORKERS:-2}" --dist loadfile "$@"
