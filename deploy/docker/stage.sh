#!/usr/bin/env bash
# stage.sh BINARIES OUT: lays out the image's files, which are the four programs and the libraries they load.
set -euo pipefail

binaries=$1 rootfs=$2/rootfs
mkdir -p "$2/data"
install -D -m 644 "$(dirname "$0")/../../LICENSE" "$rootfs/usr/share/doc/picket/LICENSE"

for program in picket picket-node picket-sentinel picket-proxy; do
    install -D --strip "$binaries/$program" "$rootfs/usr/bin/$program"
    for library in $(ldd "$binaries/$program" | grep -o '/[^ ]*'); do
        install -D "$library" "$rootfs$library"
    done
done

install -D -m 644 /dev/stdin "$rootfs/etc/passwd" <<<'picket:x:65532:65532::/data:/nonexistent'
install -D -m 644 /dev/stdin "$rootfs/etc/nsswitch.conf" <<<'hosts: files dns'
