#!/usr/bin/env bash
# With no container engine: runs the Dockerfile's command and health check on a binary that is built here.
source .ci/lib.sh

words() { sed -n "s/^$1 \[\(.*\)\]$/\1/p" Dockerfile | tr -d ,; }
grep -qx 'RUN cargo build --release --locked' Dockerfile
binary=$(built_binary)
health=$(words 'HEALTHCHECK .* CMD')
[[ $health == *http://127.0.0.1:8080/* ]]
PATH=$(dirname "$binary"):$PATH AND_THEN=${health/http:\/\/127.0.0.1:8080/\$ORIGIN} \
    bash .ci/main-job.sh "$binary" bash -c "exec $(words ENTRYPOINT) $(words CMD)"
