#!/usr/bin/env bash
source .ci/lib.sh

git ls-files -z '*.py' | xargs -0 .venv/bin/ruff check --no-cache --line-length 120 --select E,F,W,I,B,UP
git ls-files -z '*.py' | xargs -0 .venv/bin/ruff format --no-cache --line-length 120 --check
