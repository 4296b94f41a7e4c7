#!/usr/bin/env bash
source .ci/lib.sh

cargo fmt --all --check
cargo clippy --workspace --all-targets --all-features --locked -- --deny warnings
cargo fmt --manifest-path fuzz/Cargo.toml --check
# The fuzzers build with the versions that the product does.
cp Cargo.lock fuzz/
cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target -- --deny warnings
