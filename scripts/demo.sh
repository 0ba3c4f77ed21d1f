#!/usr/bin/env bash
# Set up .venv, and solve the paper's two problems. Arguments go to `python -m trefftz_jax`.
set -euo pipefail
source "$(dirname "$0")/environment.sh" ""
exec .venv/bin/python -m trefftz_jax "$@"
