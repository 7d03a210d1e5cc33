# yaml-language-server: $schema=policy.schema.json
# A public project on single-use runners. A fork's pull request runs after a maintainer's approval, with no secrets.
version: 1
pool: public
contact: https://github.com/acme/tool/blob/main/CONTRIBUTING.md

vault:
  address: https://vault.example.com:8200
  auth:
    key: /run/jobguard/runner.key
    consume_key: true

allow:
  - name: release
    repository: acme/tool
    workflow: release.yml
    ref: refs/tags/v*
    secrets:
      SIGNING_KEY:
        vault: secret/repos/${repository}/signing
        key: pem
        as: file

  - name: maintainers
    repository: acme/tool
    workflow: test.yml
    origin: [internal, dependabot]

  - name: forks
    repository: acme/tool
    workflow: test.yml
    event: pull_request
    origin: fork
    require:
      approval: true

tests:
  - job: { repository: acme/tool, workflow: test.yml, event: pull_request, origin: fork }
    expect: allow
    secrets: []
  - name: a fork cannot use the default branch's rights
    job: { repository: acme/tool, workflow: test.yml, event: pull_request_target, origin: fork }
    expect: deny
  - job: { repository: acme/tool, workflow: release.yml, ref: refs/heads/v1 }
    expect: deny
