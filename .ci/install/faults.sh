#!/usr/bin/env bash
source .ci/lib.sh

apt_install libfaketime pgbouncer util-linux
