#!/usr/bin/env bash
source .ci/lib.sh

apt_install chromium fonts-liberation
