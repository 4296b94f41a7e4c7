#!/usr/bin/env bash
# Runs the README's commands as written. Its first block is the server and the tests; its second delivers an event.
source .ci/lib.sh

block() { awk -v wanted="$1" '/^```/ { inside = /^```sh$/ && ++count == wanted; next } inside' README.md; }
[[ $(block 1 | sed -n '2s/ *#.*//p') == 'cargo test --workspace' ]] # .ci/run has run this one.
[[ -z $(block 3) ]]
if [[ -n $(ss -Hltn 'sport = 8080 or sport = 9000') ]]; then
    echo "the README's commands need ports 8080 and 9000, and one is in use" >&2
    exit 1
fi

built_binary >/dev/null
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT
export PAYHOOK_DATA_DIR=$work/data no_proxy=127.0.0.1

bash -c "exec $(block 1 | head -1)" >"$work/first.log" 2>&1 &
wait_for_text "$work/first.log" 'export KEY=phk_'
kill $!
wait $!

eval "$(block 2)" >"$work/second.log" 2>&1
wait_for_text "$work/second.log" 'the signature holds'
wait_for_text "$work/second.log" '"nextCursor":null'
echo "the README's commands deliver an event"
