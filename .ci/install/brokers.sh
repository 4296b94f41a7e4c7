#!/usr/bin/env bash
source .ci/lib.sh

apt_install g++ libssl-dev make pkg-config rabbitmq-server zlib1g-dev
# The clients in the manual's examples.
apt_install amqp-tools awscli kcat
