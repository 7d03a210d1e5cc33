name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/ci.yml

  publish:
    needs: test
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
      id-token: write
      attestations: write
    steps:
      - uses: actions/checkout@08c6903cd8c0fde910a37f88322edcfb5dd907a8 # v5.0.0
        with:
          persist-credentials: false
      - run: npm run release
      - name: The tag must be the package's version
        run: test -f "release/jobguard-${GITHUB_REF_NAME#v}.tar.gz"
      - uses: actions/attest-build-provenance@977bb373ede98d70efdf65b84cb5f73e068dcc2a # v3.0.0
        with:
          subject-path: release/*.tar.gz
      - run: gh release create "$GITHUB_REF_NAME" --verify-tag --notes "See docs/upgrade.md in the archive." release/*
        env:
          GH_TOKEN: ${{ github.token }}
