#!/usr/bin/env bash
# The crates pack and build from their packages, and `cargo install --git` gives a program that does the main job.
source .ci/lib.sh

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT

# Cargo's own check would build each package apart, and most dependencies again for each. So they are built together.
rm -f target/package/*.crate
cargo package --workspace --locked --allow-dirty --no-verify
for package in target/package/*.crate; do
    name=$(basename "$package" | sed 's/-[0-9].*//')
    mkdir "$root/$name"
    tar --extract --file "$package" --directory "$root/$name" --strip-components 1
done
patches=()
for name in payhook-{api,dispatcher,shared,sources}; do patches+=(--config "patch.crates-io.$name.path='$root/$name'"); done
cargo build --manifest-path "$root/payhook/Cargo.toml" --target-dir target "${patches[@]}"

# With the target folder and the profile of `cargo build`, little but payhook's own crates is left to build.
cargo install --git "file://$PWD" --rev "$(git rev-parse HEAD)" --locked --debug --target-dir target --root "$root" payhook
bash .ci/main-job.sh "$root/bin/payhook" "$root/bin/payhook" serve
