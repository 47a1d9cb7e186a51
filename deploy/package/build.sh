#!/usr/bin/env bash
# build.sh BINARIES OUT: makes a tarball and, where dpkg-deb is installed, a Debian package.
set -euo pipefail
umask 022

here=$(cd "$(dirname "$0")" && pwd)
repository=$here/../..
binaries=$1 out=$2
version=$("$binaries/picket" --version | cut -d ' ' -f 2)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"

# lay_out PREFIX CONFIG_DIR UNIT_DIR
lay_out() {
    local share=$1/share
    mkdir -p "$1/bin" "$2" "$3" "$share"/{doc/picket,picket,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
    for program in picket picket-node picket-sentinel picket-proxy; do
        install -s "$binaries/$program" "$1/bin"
    done
    for role in node sentinel proxy; do
        sed "s/@ROLE@/$role/g" "$here/picket.service.in" >"$3/picket-$role.service"
    done
    install -m 640 "$here"/config/*.conf "$2"
    cp -R "$repository"/docs/. "$repository/LICENSE" "$share/doc/picket"
    cp -R "$repository/deploy/monitoring" "$share/picket"
    "$binaries/picket" completions bash >"$share/bash-completion/completions/picket"
    "$binaries/picket" completions zsh >"$share/zsh/vendor-completions/_picket"
    "$binaries/picket" completions fish >"$share/fish/vendor_completions.d/picket.fish"
}

name=picket-$version-$(uname -s | tr '[:upper:]' '[:lower:]')-$(uname -m)
lay_out "$work/$name" "$work/$name/config" "$work/$name/systemd"
tar -C "$work" -czf "$out/$name.tar.gz" "$name"
echo "$out/$name.tar.gz"

if ! command -v dpkg-deb >/dev/null; then
    echo "No Debian package: dpkg-deb is not installed." >&2
    exit
fi
root=$work/deb architecture=$(dpkg --print-architecture)
lay_out "$root/usr" "$root/etc/picket" "$root/lib/systemd/system"
install -D -t "$root/DEBIAN" "$here"/debian/{postinst,prerm}
(cd "$root" && find etc -type f | sed 's|^|/|' | sort) >"$root/DEBIAN/conffiles"
libc=$(objdump -T "$root"/usr/bin/* | grep -o 'GLIBC_[0-9.]\+' | sort -V | tail -n 1)
sed -e "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/; s/@LIBC@/${libc#GLIBC_}/" \
    -e "s/@SIZE@/$(du -sk "$root" | cut -f 1)/" "$here/debian/control.in" >"$root/DEBIAN/control"
dpkg-deb --root-owner-group -Zgzip --build "$root" "$out/picket_${version}_$architecture.deb" >/dev/null
echo "$out/picket_${version}_$architecture.deb"
