#!/usr/bin/env bash
# apt-install.sh PACKAGE...        installs those of the Debian packages that are missing
# apt-install.sh --unpack PACKAGE  unpacks one into ./PACKAGE, without installing it
set -euo pipefail

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

if [[ $1 == --unpack ]]; then
    apt-get -qq download "$2" 2>/dev/null || { as_root apt-get -qq update && apt-get -qq download "$2"; }
    dpkg-deb --extract "$2"_*.deb "$2"
    rm "$2"_*.deb
    exit
fi

missing=()
for package in "$@"; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
if ((${#missing[@]})); then
    as_root apt-get -qq update
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "${missing[@]}"
fi
