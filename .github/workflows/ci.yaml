# Runs .ci/run, which installs what it needs and then calls `make lint` and `make test`.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/cluster/go.mod
          cache: false

      - name: Install Rust
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --component clippy,rustfmt
          rustup default "$version"

      # Kubernetes, cargo-deny and the Python tools are built once and kept here.
      - uses: actions/cache@v4
        with:
          path: ~/.cache/gleaner
          key: tools-${{ runner.os }}-${{ hashFiles('e2e/cluster/*', 'e2e/deps.sh') }}

      # The tests mount disks and start a kubelet, so they run as root, with the runner's own toolchains.
      - name: Lint and test
        run: sudo --preserve-env=CI env "PATH=$PATH" "HOME=$HOME" .ci/run

      - name: Let the runner save the cache
        run: sudo chown -R "$USER" ~/.cache/gleaner
