#!/usr/bin/env bash
# The crates pack and build from their packages, and `cargo install --git` gives a program that does the main job.
source .ci/lib.sh

cargo package --workspace --locked --allow-dirty

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
# Sharing the target folder leaves only payhook's own crates to build.
cargo install --git "file://$PWD" --rev "$(git rev-parse HEAD)" --locked --target-dir target --root "$root" payhook
bash .ci/main-job.sh "$root/bin/payhook" "$root/bin/payhook" serve
