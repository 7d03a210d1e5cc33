# yaml-language-server: $schema=policy.schema.json
# Every repository of one organisation, less the retired ones. Protected refs get their own repository's secrets.
version: 1
pool: builders

vault:
  address: [https://vault-a.example.com:8200, https://vault-b.example.com:8200]
  grants: rules
  auth:
    audience: vault

audit:
  file: /var/log/jobguard/audit.jsonl

secrets:
  REGISTRY_PASSWORD: secret/pools/${pool}/registry#password

deny:
  - name: retired
    repository: acme/legacy-*

allow:
  - name: protected
    repository: acme/*
    repository_owner_id: 77
    ref_protected: true
    event: [push, workflow_dispatch]
    secrets:
      CI_*:
        vault: secret/repos/${repository}/ci
        optional: true

  - name: everything else
    repository: acme/*
    repository_owner_id: 77
    origin: [internal, dependabot]

tests:
  - job: { repository: acme/.github, repository_owner_id: 77, ref_protected: true, event: push }
    expect: allow
    rule: protected
  - job: { repository: acme/app, repository_owner_id: 77, origin: dependabot }
    expect: allow
    secrets: []
  - job: { repository: acme/legacy-shop, repository_owner_id: 77 }
    expect: deny
    rule: retired
  - name: the name was registered again by someone else
    job: { repository: acme/app, repository_owner_id: 666 }
    expect: deny
