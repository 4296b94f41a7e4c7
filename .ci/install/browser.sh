#!/usr/bin/env bash
source .ci/lib.sh

apt_install chromium firefox-esr fonts-liberation
