#!/usr/bin/env bash
source .ci/lib.sh

.venv/bin/hadolint Dockerfile
.venv/bin/check-jsonschema --builtin-schema vendor.compose-spec compose.yaml
.venv/tools/bin/promtool check rules packaging/alerts.yml
