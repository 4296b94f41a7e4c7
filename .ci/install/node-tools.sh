#!/usr/bin/env bash
source .ci/lib.sh

npm_install .ci/node
