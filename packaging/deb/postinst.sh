#!/bin/sh
set -e
[ "$1" = configure ] || exit 0

getent passwd payhook >/dev/null ||
    useradd --system --user-group --home-dir /var/lib/payhook --shell /usr/sbin/nologin payhook
install -d -o payhook -g payhook -m 700 /var/lib/payhook
chgrp payhook /etc/payhook/payhook.env

# The operator chooses which units to enable; an upgrade restarts those that run.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart payhook.service payhook-api.service payhook-dispatcher.service
fi
