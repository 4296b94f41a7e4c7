#!/usr/bin/env bash
source .ci/lib.sh

git ls-files -z '*.js' '*.mjs' | xargs -0 .ci/node/node_modules/.bin/eslint --config .ci/node/eslint.config.mjs --max-warnings 0
.ci/node/node_modules/.bin/tsc --allowJs --checkJs --noEmit --strict --target es2023 --module es2022 api/assets/dashboard.js
.ci/node/node_modules/.bin/tsc --allowJs --checkJs --noEmit --strict --target es2023 --module nodenext --typeRoots .ci/node/node_modules/@types \
    --types node examples/embed/server.mjs
.ci/node/node_modules/.bin/tsc --allowJs --checkJs --noEmit --strict --target es2023 --lib es2023 shared/src/service/webhooks/scripts/harness.js
