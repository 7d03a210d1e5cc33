name: jobguard

on:
  pull_request:
  push:
    branches: [main]
  # Start it by hand once every host has the policy. It then removes the roles of rules that are gone.
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  # A pull request can edit this file, and so ask for any runner that this repository may use. Vault refuses its login.
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - name: Check the policy, and run its tests
        run: |
          tar -xzf jobguard.tar.gz --strip-components=1 -C "$RUNNER_TEMP"
          "$RUNNER_TEMP/jobguard" check policy.yaml

  vault:
    if: github.event_name != 'pull_request' && github.ref == 'refs/heads/main'
    needs: check
    # It must reach Vault, and its token is an admin's, which a process left by an earlier job could take. So use a
    # machine that is thrown away after one job, or a runner group that admits only this workflow at refs/heads/main.
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    concurrency: vault
    permissions:
      contents: read
      id-token: write
    env:
      VAULT_ADDR: https://vault.example.com:8200
      POOL: builders
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          # The newest commit, so that an old run that is repeated brings back no rule and no key.
          ref: main
          persist-credentials: false
      - name: Log in to Vault, and set it up
        run: |
          tar -xzf jobguard.tar.gz --strip-components=1 -C "$RUNNER_TEMP"
          "$RUNNER_TEMP/jobguard" check policy.yaml

          call() { curl --silent --show-error --fail "$@"; }
          # Every user of a machine can read a program's arguments, so a token goes through a pipe.
          call_with() { printf '%s\n' "$1" | call --header @- "${@:2}"; }
          VAULT_TOKEN=$(
            call_with "Authorization: Bearer $ACTIONS_ID_TOKEN_REQUEST_TOKEN" "$ACTIONS_ID_TOKEN_REQUEST_URL&audience=jobguard-setup" |
              jq '{jwt: .value, role: "jobguard-\(env.POOL)"}' |
              call --data @- "$VAULT_ADDR/v1/auth/github-actions/login" |
              jq --exit-status --raw-output .auth.client_token
          )
          export VAULT_TOKEN
          echo "::add-mask::$VAULT_TOKEN"
          trap 'call_with "X-Vault-Token: $VAULT_TOKEN" --request POST "$VAULT_ADDR/v1/auth/token/revoke-self"' EXIT

          flags=(--policy policy.yaml --keys keys)
          if [[ $GITHUB_EVENT_NAME != workflow_dispatch ]]; then flags+=(--no-remove); fi
          "$RUNNER_TEMP/jobguard" vault setup "${flags[@]}"
