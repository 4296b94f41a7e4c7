#!/usr/bin/env bash
source .ci/lib.sh

.ci/node/node_modules/.bin/stylelint --config .ci/node/stylelint.json --max-warnings 0 api/assets/*.css
