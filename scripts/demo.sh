#!/usr/bin/env bash
# Set up .venv, and solve the paper's two problems and one in 2D on a grid.
# Arguments go to `python -m trefftz_jax`.
set -euo pipefail
source "$(dirname "$0")/environment.sh" ""
exec .venv/bin/python -m trefftz_jax "$@"
