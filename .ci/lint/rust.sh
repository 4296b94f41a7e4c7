#!/usr/bin/env bash
source .ci/lib.sh

cargo fmt --all --check
cargo clippy --workspace --all-targets --locked -- --deny warnings
