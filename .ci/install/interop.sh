#!/usr/bin/env bash
source .ci/lib.sh

apt_install php-cli php-codesniffer
command -v go >/dev/null || apt_install golang-go
command -v python3 >/dev/null || apt_install python3
npm_install tests/interop
pip_install paddle-python-sdk aiosmtpd 'svix>=2.9,<3' 'moto[server]' duckdb
