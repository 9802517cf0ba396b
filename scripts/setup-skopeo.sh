#!/usr/bin/env bash
# Leaves .tools/skopeo, with which the tests check the OCI image: the machine's own, or Debian's.
set -euo pipefail
cd "$(dirname "$0")/.."
mkdir -p .tools
rm -f .tools/skopeo

if command -v skopeo >/dev/null; then
  ln -s "$(command -v skopeo)" .tools/skopeo
elif command -v apt-get >/dev/null; then
  scripts/unpack-debian.sh .tools/debian-skopeo skopeo
  cat >.tools/skopeo <<'WRAPPER'
#!/usr/bin/env bash
root=$(cd "$(dirname "$0")" && pwd)/debian-skopeo
libraries=lib/$(uname -m)-linux-gnu
LD_LIBRARY_PATH=$root/usr/$libraries:$root/$libraries exec "$root/usr/bin/skopeo" "$@"
WRAPPER
  chmod +x .tools/skopeo
else
  echo "The tests need skopeo. Install it, then try again." >&2
  exit 1
fi
