#!/usr/bin/env bash
# Usage: unpack-debian.sh FOLDER PACKAGE...
# Unpacks Debian packages, and whichever of their dependencies the machine lacks, into a folder.
# It needs no root and installs nothing.
set -euo pipefail
folder=$1
shift
apt=$(mktemp -d)
trap 'rm -rf "$apt"' EXIT
options=(-qq -o "Dir::State::lists=$apt/lists" -o "Dir::Cache=$apt" -o Debug::NoLocking=1
  -o "APT::Sandbox::User=$(id -un)")

mkdir -p "$apt/lists/partial" "$apt/archives/partial" "$folder"
apt-get "${options[@]}" update
apt-get "${options[@]}" install -y --download-only --reinstall --no-install-recommends "$@"
for deb in "$apt"/archives/*.deb; do dpkg -x "$deb" "$folder"; done
