#!/usr/bin/env bash
# Usage: .ci/main-job.sh BINARY SERVER_COMMAND...
# From a folder outside the checkout, takes one event through the server to a receiver that checks its signature.
# If AND_THEN is set, it is run as a command while the server is up, with the server's URL in ORIGIN.
source .ci/lib.sh

binary=$1
shift
work=$(mktemp -d)
chmod 1777 "$work" # The server may run as another user.
cd "$work" || exit
trap 'jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT

export PAYHOOK_LISTEN=127.0.0.1:0 PAYHOOK_DEV=true PAYHOOK_DATA_DIR=$work/data
"$@" >server.log 2>&1 &
server=$!
"$binary" listen --secret ci-secret >receiver.log 2>&1 &
wait_for_text server.log 'export KEY='
wait_for_text receiver.log 'listening on'
origin() { grep -om1 'http://127.0.0.1:[0-9]*' "$1"; }
key=$(sed -n 's/.*export KEY=//p' server.log)
call() { curl -fsS --noproxy '*' -o /dev/null -u "$key:" "$(origin server.log)/$1" "${@:2}"; }

call api/v1/webhooks -d '{"merchantId": "ci", "events": ["*"], "secret": "ci-secret", "url": "'"$(origin receiver.log)"'"}'
call api/v1/events -d '{"merchantId": "ci", "type": "payment.succeeded", "data": {"amount": 1}}'
wait_for_text receiver.log 'the signature holds'
ORIGIN=$(origin server.log) bash -euc "${AND_THEN:-}"
kill "$server"
wait "$server"
echo "delivered through: $*"
