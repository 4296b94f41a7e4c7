#!/usr/bin/env bash
source .ci/lib.sh

git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck --external-sources
