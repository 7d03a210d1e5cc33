#!/usr/bin/env bash
# Destroys every secret id that names the host, and fails if there is none. It needs VAULT_ADDR and an admin's VAULT_TOKEN.
#   bash revoke.sh MOUNT HOST [--if-any]
set -euo pipefail
role=auth/${1:?the mount of the hosts}/role/host host=${2:?the host, as the inventory names it}

# `vault list` also fails on an empty list, but only then prints {}.
list=$(vault list -format=json "$role/secret-id") || [[ $list == '{}' ]]
accessors=$(jq --raw-output '.[]' <<<"$list")

destroyed=0
for accessor in $accessors; do
  named=$(vault write -format=json "$role/secret-id-accessor/lookup" secret_id_accessor="$accessor" | jq --raw-output '.data.metadata.host // ""')
  if [[ $named == "$host" ]]; then
    vault write "$role/secret-id-accessor/destroy" secret_id_accessor="$accessor" >/dev/null
    destroyed=$((destroyed + 1))
  elif [[ -z $named ]]; then
    echo "The secret id with the accessor $accessor names no host, and still works." >&2
  fi
done

if [[ $destroyed == 0 && ${3-} != --if-any ]]; then
  echo "No secret id of $role names the host $host, so none was destroyed." >&2
  exit 1
fi
echo "Secret ids of $host that were destroyed: $destroyed"
