#!/bin/sh
# The database and the master key in /var/lib/payhook stay, even after a purge.
set -e

if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl disable --now payhook.service payhook-api.service payhook-dispatcher.service
fi
