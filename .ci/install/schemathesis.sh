#!/usr/bin/env bash
source .ci/lib.sh

pip_install schemathesis==4.32.5
