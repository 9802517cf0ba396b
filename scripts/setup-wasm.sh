#!/usr/bin/env bash
# Leaves .tools/cargo-wasm, a cargo call that builds the library as a wasm32-wasip1 module.
# It prefers rustup's target. Where that cannot be downloaded, it unpacks Debian's Rust into
# .tools (no root, nothing installed) and builds the standard library from source.
set -euo pipefail
cd "$(dirname "$0")/.."
tools=$PWD/.tools
target=wasm32-wasip1
mkdir -p "$tools"

has_target() {
  local libdir
  libdir=$(rustc --print target-libdir --target "$target" 2>/dev/null) && [ -d "$libdir" ]
}

add_target() {
  command -v rustup >/dev/null || return 1
  local limit=${RUSTUP_WAIT:-60}
  echo "Asking rustup for $target (at most $limit s)..."
  # `timeout` is not on macOS; Python is already required.
  python3 -c 'import subprocess, sys; subprocess.run(sys.argv[2:], timeout=int(sys.argv[1]), check=True)' \
    "$limit" rustup target add "$target" >/dev/null 2>&1
}

if has_target || add_target; then
  cat >"$tools/cargo-wasm.new" <<WRAPPER
#!/usr/bin/env bash
set -e
CARGO_ENCODED_RUSTFLAGS=\$("\$(dirname "\$0")/../scripts/path-flags.sh")
export CARGO_ENCODED_RUSTFLAGS
exec cargo rustc --lib --crate-type cdylib --target $target "\$@"
WRAPPER
elif command -v apt-get >/dev/null; then
  echo "rustup could not add $target; unpacking Debian's Rust into .tools instead."
  scripts/unpack-debian.sh "$tools/debian" rustc-web cargo-web libstd-rust-web-dev rust-web-src wasi-libc lld-22
  cat >"$tools/cargo-wasm.new" <<'WRAPPER'
#!/usr/bin/env bash
usr=$(cd "$(dirname "$0")" && pwd)/debian/usr
export LD_LIBRARY_PATH=$usr/lib:$usr/lib/$(uname -m)-linux-gnu
export PATH=$usr/bin:$usr/lib/llvm-22/bin:$PATH RUSTC=$usr/bin/rustc RUSTC_BOOTSTRAP=1
paths=$("$usr/../../../scripts/path-flags.sh") || exit
CARGO_ENCODED_RUSTFLAGS=$(printf '%s\x1f' -Clinker=wasm-ld -Clink-self-contained=no "-Lnative=$usr/lib/wasm32-wasi" \
  "--remap-path-prefix=$usr=/usr")$paths
export CARGO_ENCODED_RUSTFLAGS
exec "$usr/bin/cargo" rustc --lib --crate-type cdylib --target wasm32-wasip1 -Zbuild-std=std,panic_abort "$@"
WRAPPER
else
  echo "Could not add Rust's $target target. Run 'rustup target add $target', then try again." >&2
  exit 1
fi
chmod +x "$tools/cargo-wasm.new"
mv "$tools/cargo-wasm.new" "$tools/cargo-wasm"
