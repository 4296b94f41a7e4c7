#!/usr/bin/env bash
# Builds the image with buildah and delivers an event from it, as its own user. It needs no registry and no engine:
# both bases are a Debian from debootstrap, and in the first `cargo` only hands over the binary that is built here.
source .ci/lib.sh

binary=$(built_binary)
work=$(mktemp -d)
as_root=()
((EUID == 0)) || as_root=(sudo --preserve-env)
trap '"${as_root[@]}" rm -rf --one-file-system "$work"' EXIT
export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker
buildah=("${as_root[@]}" buildah --storage-driver vfs --root "$work/images" --runroot "$work/run")

stand_in() {
    local container
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$container" "$work/debian" / >/dev/null
    "${buildah[@]}" config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${buildah[@]}" commit --quiet --rm "$container" "$1" >/dev/null
}
"${as_root[@]}" debootstrap --variant=minbase bookworm "$work/debian" >"$work/log" || { cat "$work/log"; exit 1; }
"${as_root[@]}" find "$work/debian/var/cache/apt" -name '*.deb' -delete
stand_in runtime
"${as_root[@]}" install -s "$binary" "$work/debian/built"
printf '#!/bin/sh\ntest -f Cargo.lock && install -D /built target/release/payhook\n' |
    "${as_root[@]}" install /dev/stdin "$work/debian/usr/local/bin/cargo"
stand_in build

"${buildah[@]}" build --quiet --pull-never --tag payhook \
    --build-arg BUILD_IMAGE=localhost/build --build-arg RUNTIME_IMAGE=localhost/runtime . >"$work/log" 2>&1 ||
    { cat "$work/log"; exit 1; }
container=$("${buildah[@]}" from --pull-never localhost/payhook)
config() { "${buildah[@]}" inspect --format "{{range .Docker.Config.$1}}{{.}} {{end}}" "$container"; }
run=("${buildah[@]}" run --env PAYHOOK_DEV=true --env PAYHOOK_LISTEN=127.0.0.1:0 "$container" --)
[[ $("${run[@]}" id -un) == payhook ]]
root=$("${buildah[@]}" mount "$container")
bash .ci/manual-links.sh "$root/usr/share/doc/payhook"
health=$(config Healthcheck.Test)
[[ $health == 'CMD '*http://127.0.0.1:8080/* ]]
health=${health#CMD }
read -ra command < <(config Entrypoint; config Cmd; echo)
# buildah hands on no signal, so the server is stopped by its own id.
cat >"$work/serve" <<END
trap '${as_root[*]} kill "\$(cat $root/tmp/pid)"; wait \$!; exit' TERM
${run[*]} sh -c 'echo \$\$ >/tmp/pid; exec ${command[*]}' &
wait
END
AND_THEN="set -f; ${run[*]} ${health/http:\/\/127.0.0.1:8080/\$ORIGIN}" bash .ci/main-job.sh "$binary" bash "$work/serve"
