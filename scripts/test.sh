#!/usr/bin/env bash
# Set up .venv, and run the tests. Arguments go to pytest; `-m long` and `-m slow` run those that it leaves out.
set -euo pipefail
source "$(dirname "$0")/environment.sh" test
export OPENBLAS_NUM_THREADS=1
if [ -z "${TEST_CACHE:-}" ]; then
    TEST_CACHE=$(mktemp -d)
    export TEST_CACHE
    trap 'rm -rf "$TEST_CACHE"' EXIT
fi
.venv/bin/python -m pytest -n "${WORKERS:-2}" --dist worksteal "$@"
