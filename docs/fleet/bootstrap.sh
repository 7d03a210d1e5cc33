#!/usr/bin/env bash
# Lets the workflow and the hosts log in to Vault. Run it in this folder, with VAULT_ADDR and an admin's VAULT_TOKEN:
#   bash bootstrap.sh POOL OWNER/REPOSITORY REPOSITORY_ID [ISSUER]
set -euo pipefail
pool=${1:?the pool} repository=${2:?this repository} repository_id=${3:?the id of this repository}
issuer=${4:-https://token.actions.githubusercontent.com}

program=$(mktemp -d)
trap 'rm -r "$program"' EXIT
tar -xzf jobguard.tar.gz --strip-components=1 -C "$program"
rights=$("$program/jobguard" vault rights --policy policy.yaml)
vault policy write "setup-jobguard-$pool" - <<<"$rights"

mounts=$(vault auth list)
if ! grep -q '^github-actions/ ' <<<"$mounts"; then
  vault auth enable -path=github-actions jwt
  vault write auth/github-actions/config oidc_discovery_url="$issuer" bound_issuer="$issuer"
fi
# A pull request can edit the workflow, so it is Vault that keeps it out. `pull_request_target` has main as its ref.
vault write "auth/github-actions/role/jobguard-$pool" - <<END
{
  "role_type": "jwt",
  "user_claim": "repository_id",
  "bound_audiences": ["jobguard-setup"],
  "bound_claims": {
    "repository_id": "$repository_id",
    "workflow_ref": "$repository/.github/workflows/jobguard.yml@refs/heads/main",
    "event_name": ["push", "workflow_dispatch"]
  },
  "token_policies": ["setup-jobguard-$pool"],
  "token_ttl": "10m",
  "token_max_ttl": "10m"
}
END

# The hosts' only right is to have Vault sign. On a mount of their own, their tokens can be revoked without any others.
# A pool with runner keys, or whose hosts log in another way, does not use this.
grep -q "^hosts-$pool/ " <<<"$mounts" || vault auth enable -path="hosts-$pool" approle
vault write "auth/hosts-$pool/role/host" token_policies="jobguard-$pool-sign" token_no_default_policy=true token_ttl=5m token_max_ttl=5m
vault write "auth/hosts-$pool/role/host/role-id" role_id="$pool"
