#!/usr/bin/env bash
# Prints rustc flags, for CARGO_ENCODED_RUSTFLAGS, that keep this machine's paths out of the module's
# panic messages. Two checkouts then give the same bytes.
set -euo pipefail
cargo fetch --locked --quiet --target wasm32-wasip1
commit=$("${RUSTC:-rustc}" -vV | sed -n 's/^commit-hash: //p')
# With the rust-src component, the standard library's files are named by their place here.
printf -- '--remap-path-prefix=%s=/rustc/%s' "$("${RUSTC:-rustc}" --print sysroot)/lib/rustlib/src/rust" "$commit"
for registry in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*; do
  printf '\x1f--remap-path-prefix=%s=/crates' "$registry"
done
