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
