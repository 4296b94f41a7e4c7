#!/usr/bin/env bash
source .ci/lib.sh

apt_install nginx-light
