# yaml-language-server: $schema=policy.schema.json
# A public project on ephemeral runners. A fork's pull request runs, with no secrets, if a member opened it or
# when a maintainer labels it. For the label, test.yml needs `pull_request: { types: [opened, synchronize, labeled] }`.
version: 1
pool: public
contact: https://github.com/acme/tool/blob/main/CONTRIBUTING.md

vault:
  address: https://vault.example.com:8200
  grants: rules
  auth:
    key: /run/jobguard/runner.key
    consume_key: true

deny:
  - name: on hold
    event: pull_request
    label: do-not-run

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

  - name: members' forks
    repository: acme/tool
    event: pull_request
    origin: fork
    author_association: [OWNER, MEMBER, COLLABORATOR]

  # Only the run that the label starts. After the next push, take the label off and add it again.
  - name: labelled forks
    repository: acme/tool
    event: pull_request
    origin: fork
    base_ref: refs/heads/main
    label: safe-to-test

tests:
  - job: { repository: acme/tool, event: pull_request, origin: fork, author_association: MEMBER }
    expect: allow
    secrets: []
  - job:
      {
        repository: acme/tool,
        event: pull_request,
        origin: fork,
        base_ref: refs/heads/main,
        label: safe-to-test,
      }
    expect: allow
    rule: labelled forks
  - name: a push to a pull request that already has the label
    job:
      {
        repository: acme/tool,
        event: pull_request,
        origin: fork,
        base_ref: refs/heads/main,
        labels: safe-to-test,
      }
    expect: deny
  - name: a fork cannot use the default branch's rights
    job: { repository: acme/tool, event: pull_request_target, origin: fork, author_association: MEMBER }
    expect: deny
  - job: { repository: acme/tool, workflow: release.yml, ref: refs/heads/v1 }
    expect: deny
