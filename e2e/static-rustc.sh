#!/usr/bin/env bash
# A RUSTC_WORKSPACE_WRAPPER that links the binaries statically. RUSTFLAGS would do
# that too, but would compile every dependency a second time.
if [[ ${CARGO_BIN_NAME:-} ]]; then
  exec "$@" -C target-feature=+crt-static -C strip=symbols
fi
exec "$@"
