#!/usr/bin/env bash
# Leaves .tools/chromium, a link to the machine's Chromium or Chrome. It installs Debian's if there is none.
set -euo pipefail
cd "$(dirname "$0")/.."

find_browser() {
  command -v chromium || command -v chromium-browser || command -v google-chrome
}

if ! find_browser >/dev/null; then
  as_root=()
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends chromium fonts-dejavu-core
fi
mkdir -p .tools
ln -sf "$(find_browser)" .tools/chromium
