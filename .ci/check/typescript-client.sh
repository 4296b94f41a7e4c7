#!/usr/bin/env bash
# Generates a TypeScript client from the OpenAPI document, type-checks a program against it, and runs that.
source .ci/lib.sh

start_api
cp tests/api/client.mts "$SCRATCH"
ln -s "$PWD/.ci/node/node_modules" "$SCRATCH/node_modules"
cd "$SCRATCH" || exit
curl --silent --show-error --fail --noproxy '*' --output openapi.json "$PAYHOOK_URL/openapi.json"
node_modules/.bin/openapi-typescript openapi.json --output schema.d.ts
node_modules/.bin/tsc --strict --noUnusedLocals --module nodenext --target es2022 --types node client.mts
node client.mjs
