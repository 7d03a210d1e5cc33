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
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@08c6903cd8c0fde910a37f88322edcfb5dd907a8 # v5.0.0
        with:
          fetch-depth: 0 # The tests build the last release from the history.
          persist-credentials: false
      # The tests run jobs as other users, who must be able to read the checkout.
      - run: sudo cp -R . /srv/jobguard
      - run: sudo env "PATH=$PATH" CI=true /srv/jobguard/.ci/run

  real-runner:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      # Change the two together. The release's notes give the checksum.
      VERSION: 2.336.0
      SHA256: 04cf0be1aff4c3ec3554466c39124ca250e3effd8873bb7e8d68535aa9505d5d
    steps:
      - uses: actions/checkout@08c6903cd8c0fde910a37f88322edcfb5dd907a8 # v5.0.0
        with:
          persist-credentials: false
      - name: Unpack GitHub's released runner
        working-directory: ${{ runner.temp }}
        run: |
          curl --fail --silent --show-error --location --retry 3 --output runner.tar.gz \
            "https://github.com/actions/runner/releases/download/v$VERSION/actions-runner-linux-x64-$VERSION.tar.gz"
          echo "$SHA256  runner.tar.gz" | sha256sum --check --strict
          sudo mkdir /srv/actions-runner
          sudo tar --extract --no-same-owner --file runner.tar.gz --directory /srv/actions-runner
      - run: sudo cp -R . /srv/jobguard
      - run: sudo env "PATH=$PATH" CI=true RUNNER_DIR=/srv/actions-runner npm --prefix /srv/jobguard run test:runner
