#!/usr/bin/env bash
# build-prebuilt.sh [BINARIES] [TAG]: builds the image from programs that are built already.
set -euo pipefail

here=$(dirname "$0")
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT

"$here/stage.sh" "${1:-target/release}" "$context"
cp "$here/../../Dockerfile" "$context"
docker build --quiet --target prebuilt --tag "${2:-picket}" "$context"
