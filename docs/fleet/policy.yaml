version: 1
pool: builders

audit:
  file: /var/log/jobguard/audit.jsonl

vault:
  address: https://vault.example.com:8200
  grants: rules
  # Vault signs for each job, so no host has the pool's key. Without `auth`, each host makes a key of its own.
  auth:
    method: transit
    host:
      method: approle
      mount: hosts-builders
      role_id: builders
      key: /etc/jobguard/secret-id

allow:
  - name: publish
    repository: acme/app
    workflow: publish.yml
    ref: refs/heads/main
    secrets:
      NPM_TOKEN: secret/app/npm#token

  - name: build
    repository: acme/app
    workflow: build.yml

tests:
  - job: { repository: acme/app, workflow: publish.yml, ref: refs/heads/main }
    expect: allow
    secrets: NPM_TOKEN
  - job: { repository: acme/app, workflow: publish.yml, ref: refs/heads/dev }
    expect: deny
