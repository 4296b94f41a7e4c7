#!/usr/bin/env bash
# The crates pack and build from their packages, and `cargo install --git` gives a program that does the main job.
source .ci/lib.sh

cargo package --workspace --locked --allow-dirty

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
# With the target folder and the profile of the build above, little but payhook's own crates is left to build.
cargo install --git "file://$PWD" --rev "$(git rev-parse HEAD)" --locked --debug --target-dir target --root "$root" payhook
bash .ci/main-job.sh "$root/bin/payhook" "$root/bin/payhook" serve
