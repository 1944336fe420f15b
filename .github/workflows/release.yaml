name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/ci.yaml

  advisories:
    uses: ./.github/workflows/advisories.yaml

  build:
    needs: [test, advisories]
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/tools/helm/go.mod
          cache: false
      - run: rustup default 1.95
      - run: make dist TAG="$GITHUB_REF_NAME"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.runner }}
          # Both runners make the chart and the CRDs, and one copy is kept.
          path: ${{ matrix.runner == 'ubuntu-24.04' && 'dist/*' || 'dist/*-linux-*' }}

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
      # For cosign, which signs as this workflow.
      id-token: write
    env:
      GH_TOKEN: ${{ github.token }}
      # The repository's variable REGISTRY names the place, such as registry.example.com/team.
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/tools/cosign/go.mod
          cache: false
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - run: make sign
      - if: vars.REGISTRY != ''
        env:
          USERNAME: ${{ secrets.REGISTRY_USERNAME || github.actor }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          echo "$PASSWORD" | docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin
          make push
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --generate-notes --verify-tag
