#!/usr/bin/env bash
source .ci/lib.sh

apt_install curl jq shellcheck
compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || apt_install postgresql
