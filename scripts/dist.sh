#!/usr/bin/env bash
# Packs a built binary into a tarball for /usr/local and a Debian package, and prints their paths.
#
#   scripts/dist.sh BINARY FOLDER
set -euo pipefail
umask 022

mkdir -p "$2"
binary=$1 out=$(realpath "$2") scripts=$(realpath "$(dirname "$0")")
version=$("$binary" --version)
version=${version#watchgate }

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

name=watchgate-$version-linux-$(uname -m)
"$scripts/stage.sh" "$binary" /usr/local "$work/$name"
tar -C "$work" --sort=name --owner=0 --group=0 -czf "$out/$name.tar.gz" "$name"
echo "$out/$name.tar.gz"

root=$work/debian/watchgate
"$scripts/stage.sh" "$binary" /usr "$root/usr"
cd "$root"
mkdir -p etc/watchgate DEBIAN
cp -R usr/share/doc/watchgate/conf/{watchgate.toml,policies} etc/watchgate
cp "$scripts/deb/copyright" usr/share/doc/watchgate
install -m 755 "$scripts"/deb/{postinst,prerm,postrm} DEBIAN
find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles
find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums

# dpkg-shlibdeps runs only in what looks like a source package.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/watchgate")
architecture=$(dpkg --print-architecture)
cat >DEBIAN/control <<END
Package: watchgate
Version: ${version/-/\~}
Architecture: $architecture
Maintainer: ${MAINTAINER:-Watchgate developers <watchgate@example.invalid>}
Installed-Size: $(du -sk . | cut -f1)
Depends: ${libraries#shlibs:Depends=}, systemd | systemd-sysusers
Recommends: ca-certificates
Section: net
Priority: optional
Description: identity-aware reverse proxy that keeps deciding on open streams
 Watchgate decides each HTTP request and MQTT message by Cedar policies, and
 cuts an open stream as soon as its request would no longer be let in.
END
deb=$out/watchgate_${version}_$architecture.deb
dpkg-deb --root-owner-group --build . "$deb" >/dev/null
echo "$deb"
