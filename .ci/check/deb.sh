#!/usr/bin/env bash
# Builds and installs the .deb, runs its unit's command as its unit's user, and removes it again.
source .ci/lib.sh

if dpkg-query -W payhook >/dev/null 2>&1; then
    echo "payhook is installed on this machine, and this check would remove it" >&2
    exit 1
fi
as_root=()
((EUID == 0)) || as_root=(sudo)
binary=$(built_binary)
package=$(packaging/build-deb.sh "$binary")
trap '"${as_root[@]}" dpkg --purge payhook' EXIT
"${as_root[@]}" dpkg --install "$package"

dpkg-deb --extract "$package" "$package.files"
bash .ci/manual-links.sh "$package.files/usr/share/doc/payhook"
rm -r "$package.files"

units=/usr/lib/systemd/system
systemd-analyze verify "$units"/payhook*.service
[[ $(stat -c '%U %G %a' /etc/payhook/payhook.env /var/lib/payhook | xargs) == 'root payhook 640 payhook payhook 700' ]]
user=$(sed -n 's/^User=//p' "$units/payhook.service")
read -ra command < <(sed -n 's/^ExecStart=//p' "$units/payhook.service")
"${as_root[@]}" bash .ci/main-job.sh /usr/bin/payhook setpriv --reuid "$user" --regid "$user" --clear-groups "${command[@]}"
