#!/usr/bin/env bash
source .ci/lib.sh

pip_install ruff
