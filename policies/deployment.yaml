# yaml-language-server: $schema=policy.schema.json
# A pool that only deploys: through one shared workflow, from main, and to production in office hours.
version: 1
pool: deployers

vault:
  address: https://vault.example.com:8200
  grants: rules

audit:
  file: /var/log/jobguard/audit.jsonl

chat:
  slack: { vault: "secret/chat/slack#url" }

allow:
  - &deploy
    name: staging
    repository: acme/*
    job_workflow: acme/shared/.github/workflows/deploy.yml@refs/tags/v*
    ref: refs/heads/main
    environment: staging
    secrets:
      KUBECONFIG:
        vault: secret/repos/${repository}/deploy/${environment}/cluster
        key: config
        as: file

  - <<: *deploy
    name: production
    environment: production
    require:
      actions:
        allow: [actions/checkout, acme/**]
        pinned: true
      window:
        days: [mon, tue, wed, thu]
        from: "09:00"
        to: "17:00"
        zone: Europe/Zurich
        otherwise: approve

tests:
  - job: &production
      repository: acme/app
      job_workflow: acme/shared/.github/workflows/deploy.yml@refs/tags/v2
      ref: refs/heads/main
      environment: production
    expect: allow
    rule: production
    secrets: KUBECONFIG
  - job: { <<: *production, job_workflow: acme/app/.github/workflows/deploy.yml@refs/heads/main }
    expect: deny
