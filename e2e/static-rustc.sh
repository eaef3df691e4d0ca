#!/usr/bin/env bash
# A RUSTC_WORKSPACE_WRAPPER that links the binaries statically. RUSTFLAGS would do
# that too, but would compile every dependency a second time.
if [[ " $* " == *" --crate-type bin "* ]]; then
  exec "$@" -C target-feature=+crt-static -C strip=symbols
fi
exec "$@"
