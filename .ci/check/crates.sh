#!/usr/bin/env bash
# The crates pack and build from their packages, and `cargo install --git` gives a program that does the main job.
source .ci/lib.sh

# Cargo takes a version that it has unpacked or built before for the same code, which between releases it is not.
rm -rf "${CARGO_HOME:-$HOME/.cargo}"/registry/src/-*/payhook-{api,dispatcher,shared}-[0-9]*
cargo clean --quiet --package payhook-api --package payhook-dispatcher --package payhook-shared
cargo package --workspace --locked --allow-dirty

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
# With the target folder and the profile of the build above, little but payhook's own crates is left to build.
cargo install --git "file://$PWD" --rev "$(git rev-parse HEAD)" --locked --debug --target-dir target --root "$root" payhook
bash .ci/main-job.sh "$root/bin/payhook" "$root/bin/payhook" serve
