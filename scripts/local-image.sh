#!/usr/bin/env bash
# Usage: local-image.sh NAME BINARY
# Builds an image of one binary and its shared libraries, and prints its tag. The Compose tests
# use it, so that they need no registry.
set -euo pipefail
name=$1
binary=$2
tag=tokenwright-local-$name:$(sha256sum "$binary" | cut -c1-12)

if ! docker image inspect "$tag" >/dev/null 2>&1; then
  root=$(mktemp -d)
  trap 'rm -rf "$root"' EXIT
  install -D "$binary" "$root/usr/local/bin/$name"
  install -d -m 1777 "$root/tmp"
  chmod 755 "$root"
  for library in $(ldd "$binary" 2>/dev/null | grep -o '/[^ ]*' || true); do
    install -D "$library" "$root$library"
  done
  tar -C "$root" -c . | docker import --change "ENTRYPOINT [\"/usr/local/bin/$name\"]" - "$tag" >&2
fi
echo "$tag"
