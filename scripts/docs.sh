#!/usr/bin/env bash
# Set up .venv, and build the site in output/site. Any warning fails it. `scripts/docs.sh serve` shows it.
set -euo pipefail
source "$(dirname "$0")/environment.sh" docs
# The reference lays out its signatures with ruff, which it looks for on the path.
PATH="$PWD/.venv/bin:$PATH" exec .venv/bin/python -m mkdocs "${1:-build}" -f scripts/manual/mkdocs.yml "${@:2}"
