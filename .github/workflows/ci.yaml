name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        target: [test, test-newest, test-oldest, pod]
    # The tests boot Debian 12's kernel, and use its packages.
    runs-on: ubuntu-24.04
    container:
      image: rust:1.95-bookworm
      # buildah mounts file systems while it builds the images.
      options: ${{ matrix.target == 'pod' && '--privileged' || '--privileged=false' }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          # `make pod` builds the last release from its commit.
          fetch-depth: 0
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/tools/kubernetes/go.mod
          cache: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      # The cache is saved with zstd, and is found again only where that is installed.
      - run: e2e/tools/install zstd
      - uses: actions/cache@v4
        with:
          path: ~/.cache/nodeimage
          key: tools-${{ matrix.target }}-${{ hashFiles('e2e/tools/**') }}
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: rustup component add clippy rustfmt
      - run: make ${{ matrix.target }}
