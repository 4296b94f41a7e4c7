#!/usr/bin/env bash
# The tests that need the feature `kafka`, which the README's command leaves out.
source .ci/lib.sh

cargo test --workspace --locked --features kafka --test product -- sources::kafka
