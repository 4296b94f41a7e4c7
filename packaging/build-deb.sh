#!/usr/bin/env bash
# Usage: packaging/build-deb.sh [BINARY [FOLDER]]
# Packs a built binary (target/release/payhook) into FOLDER (target), and prints the package's path.
# DEBFULLNAME and DEBEMAIL name its maintainer. Needs dpkg-dev.
set -euo pipefail
umask 022
source=$(realpath "$(dirname "$0")/..")
binary=$(realpath "${1:-$source/target/release/payhook}")
folder=$(realpath "${2:-$source/target}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/payhook

install -D -s "$binary" "$root/usr/bin/payhook"
install -D -m 644 -t "$root/usr/lib/systemd/system" "$source"/packaging/deb/*.service
install -D -m 640 -t "$root/etc/payhook" "$source/packaging/deb/payhook.env"
install -D -m 644 -t "$root/usr/share/doc/payhook" "$source"/{README.md,CHANGELOG.md,packaging/alerts.yml}
(cd "$source" && cp -r --parents docs examples packaging shared/providers tests/interop/receiver.* "$root/usr/share/doc/payhook")
completions() { "$binary" completions "$1" | install -D -m 644 /dev/stdin "$root/usr/share/$2"; }
completions bash bash-completion/completions/payhook
completions zsh zsh/vendor-completions/_payhook
completions fish fish/vendor_completions.d/payhook.fish

install -D "$source/packaging/deb/postinst.sh" "$root/DEBIAN/postinst"
install "$source/packaging/deb/prerm.sh" "$root/DEBIAN/prerm"
echo /etc/payhook/payhook.env >"$root/DEBIAN/conffiles"
touch "$work/debian/control" # dpkg-shlibdeps wants one to exist.
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/payhook")
version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<END
Package: payhook
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-payhook} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, passwd
Section: net
Priority: optional
Description: outbound webhook delivery for payment platforms
 Stores a platform's events, signs them, delivers them to its merchants'
 URLs and retries, on SQLite or PostgreSQL.
END

package=$folder/payhook_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >&2
echo "$package"
