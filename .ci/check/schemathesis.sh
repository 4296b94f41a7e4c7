#!/usr/bin/env bash
# Sends requests made from the OpenAPI document, valid and not, and checks each answer against it.
# For a longer search: SEED=$RANDOM EXAMPLES=500 bash .ci/check/schemathesis.sh
source .ci/lib.sh

start_api
repository=$PWD
cd "$SCRATCH" || exit
"$repository/.venv/bin/schemathesis" --config-file "$repository/.ci/check/schemathesis.toml" \
    run "$PAYHOOK_URL/openapi.json" --seed "${SEED:-1}" --max-examples "${EXAMPLES:-25}" "$@"
