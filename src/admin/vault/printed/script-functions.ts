import { shellQuote } from "../../../base/text";
import { SILENCE, TICKET, TICKET_PREFIX } from "../turn";

// The part of the printed script that is the same for every pool. It makes the checks of login-mount.ts, ownership.ts
// and turn.ts with `vault`, `grep` and `sed` alone, and stops wherever it cannot be sure. Vault prints JSON with one value
// to a line. `$pool`, `$auth` and `$prefix` name the pool, its login mount, and the start of its policies' names.

const ticketFields = Object.entries(TICKET).map(([key, value]) => shellQuote(`${key}=${String(value)}`));

export const READING = String.raw`stop() { printf '%s\n' "jobguard: $1, so nothing more was changed." >&2; exit 1; }
unforeseen() { printf '%s\n' "jobguard: $1, so nothing more was changed." 'Print this again with a VAULT_TOKEN that can read the pool.' >&2; exit 1; }
# Prints Vault's answer as bare lines of JSON, or nothing if there is no such thing.
ask() {
  verb=$1; shift
  if answer=$(vault "$verb" -format=json "$@" 2>&1); then printf '%s\n' "$answer" | sed 's/^ *//; s/,$//'; return; fi
  case $answer in '{}' | 'No value found at '* | 'Field "'*'" not present in secret') ;; *) printf '%s\n' "$answer" >&2; exit 1 ;; esac
}
has() { printf '%s\n' "$1" | grep -qxF -e "$2"; }
value() { printf '%s\n' "$1" | sed -n "s/^\"$2\": \"\(.*\)\"\$/\1/p"; }
items() { printf '%s\n' "$1" | sed -n "/^\"$2\": \"/p; /^\"$2\": \[\$/,/^]/p" | sed -n "s/^\"$2\": //; s/^\"\(.*\)\"\$/\1/p"; }
lower() { printf '%s\n' "$1" | tr '[:upper:]' '[:lower:]'; }
# The first line of $1 that $2 lacks.
beyond() { printf '%s\n' "$1" | while IFS= read -r line; do [ -z "$line" ] || has "$2" "$line" || { printf '%s\n' "$line"; break; }; done; }
read_roles() { roles=$(ask list "auth/$auth/role"); roles=$(printf '%s\n' "$roles" | sed -n 's/^"\(.*\)"$/\1/p'); }
read_policy() {
  text=$(vault read -format=table -field=policy "sys/policies/acl/$1" 2>&1) && return
  case $text in 'No value found at '*) text='' ;; *) printf '%s\n' "$text" >&2; exit 1 ;; esac
}`;

export const OWNERSHIP = String.raw`# Sets $own to the roles that a set-up made, and $others to the rest. $1 are those that the policy logs in to by name.
check_mount() {
  own='' others='' foreign='' mount=$(ask read -field="$auth/" sys/auth)
  [ -n "$mount" ] || return 0
  case $(value "$mount" type) in jwt | oidc) ;; *) stop "auth/$auth is a login of another type" ;; esac
  owner=$(value "$mount" description | sed -n 's/^jobguard [0-9]*: pool \([^ ]*\).*/\1/p')
  [ -z "$owner" ] || [ "$owner" = "$pool" ] || stop "auth/$auth belongs to the pool $owner"
  read_roles
  for name in $roles; do
    case $name in ${TICKET_PREFIX}*) continue ;; guard | build | deploy | pull-request | rule-*) read_role "$name" ;; *) role='' ;; esac
    if has "$(lower "$(items "$role" token_policies)")" "$(lower "$prefix$name")"; then
      [ -z "$(beyond "$pools" "$pool")" ] || stop "auth/$auth belongs to the pool $pools"
      own="$own $name "
    else
      others="$others $name "
    fi
  done
  # Once the mount is the pool's, the token need not be allowed to read the other roles.
  [ -z "$owner$own" ] || return 0
  for name in $others; do
    read_role "$name"
    if [ -n "$pools" ]; then has "$pools" "$pool" || foreign=$name; else has "$1" "$name" || foreign=$name; fi
  done
  [ -z "$foreign" ] || stop "auth/$auth is in use by someone else, with the role $foreign"
}
# Sets $role, and $pools to those that it is bound to.
read_role() {
  role=$(ask read -field=data "auth/$auth/role/$1")
  pools=$(items "$(printf '%s\n' "$role" | sed -n '/^"bound_claims": {$/,/^}/p')" pool)
}
# Whether the policy $1 is absent, has the mark $2, or was written for this pool before there were marks.
is_own() {
  read_policy "$1"
  case $text in "$2" | "$2
"*) return 0 ;; '# jobguard '[0-9]*': pool '*) return 1 ;; esac
  for rival in $mounts; do
    start=$(lower "$rival" | tr / -) name=$(lower "$1")
    case $name in "$start"?*) ;; *) continue ;; esac
    [ "$rival" = "$auth/" ] || ! vault read "auth/$rival""role/$(printf '%s\n' "$name" | cut -c "$(printf '%s.' "$start" | wc -c | tr -d ' ')-")" >/dev/null 2>&1 || return 1
  done
  [ -n "$text" ] || return 0
  folders=$(printf '%s\n' "$text" | sed -nE 's#.*/(pools|approvals)/([A-Za-z0-9_.-]+)/(\{\{identity\.entity\.name\}\}/)?\*".*#\2#p')
  [ -z "$(beyond "$folders" "$pool")" ] || return 1
  for name in $own; do [ "$prefix$name" != "$1" ] || return 0; done
  case $2 in *' at auth/'*) return 1 ;; *) [ -n "$folders" ] ;; esac
}
check_policy() { is_own "$1" "$2" || stop "the Vault policy $1 is not this pool's"; }
check_role() { case $others in *" $1 "*) stop "the role auth/$auth/role/$1 was not written by jobguard" ;; esac; }
# The guard and the build role may accept no audience but those of $1.
check_audiences() {
  for name in $own; do
    case $name in guard | build) role=$(ask read -field=data "auth/$auth/role/$name") ;; *) continue ;; esac
    lost=$(beyond "$(items "$role" bound_audiences)" "$1")
    [ -z "$lost" ] || unforeseen "the role $name would lose the audience $lost"
  done
}
# The engine $1 must be KV v2, if Vault has it. Sets $engine.
check_kv() {
  engine=$(ask read -field="$1/" sys/mounts)
  if [ -n "$engine" ]; then [ "$(value "$engine" version)" = 2 ] || unforeseen "$1 is not KV v2"
  elif vault read -format=json sys/mounts | grep -qF "\"$1/"; then unforeseen "$1 is only the start of a mount's path"; fi
}`;

export const KEYS = String.raw`# The mount's configuration may have no line but those of $1, and must name an issuer.
check_config() {
  config=''
  [ -z "$mount" ] || config=$(ask read -field=data "auth/$auth/config")
  [ -z "$config" ] || [ -n "$(value "$config" bound_issuer)$(value "$config" oidc_discovery_url)" ] || stop "auth/$auth is in use by someone else"
  lost=$(beyond "$(printf '%s\n' "$config" | sed -E 's/\\n"$/"/; /^[]{}]$|: (""|\[\]?|\{\}?|false|null|0)$|^"(namespace_in_state|status)":/d')" "$1")
  [ -z "$lost" ] || unforeseen "this would wipe $lost from auth/$auth/config"
}
# The record of keys must be $1 but for its dates, and is then kept. Otherwise it may have no line but those of $2.
check_record() {
  keep_record=''
  read_policy "$prefix""keys"
  record=$text
  if [ "$(printf '%s\n' "$record" | sed 's/,"added":"[^"]*"//')" = "$1" ]; then keep_record=yes; return; fi
  lost=$(beyond "$record" "$2")
  [ -z "$lost" ] || unforeseen "the record of keys has the line $lost. This would wipe it, and could restore a retired key"
}
# The key with the id $1 and the text $2 must not have been taken off the mount.
check_key() {
  case $record in *"\"id\":\"$1\""*) printf '%s\n' "$config" | grep -qF -e "$2" || unforeseen "the key $1 was retired or taken off the mount" ;; esac
}`;

export const SIGNING = String.raw`# The engine $1 and its key $2 must be as set-up makes them. Sets $engine, $key, $versions and $signing_key.
check_signing() {
  key='' engine=$(ask read -field="$1/" sys/mounts)
  owner=$(value "$engine" description | sed -n 's/^jobguard [0-9]*: pool \([^ ]*\).*/\1/p')
  if [ -n "$engine" ]; then
    [ "$(value "$engine" type)" = transit ] && { [ -z "$owner" ] || [ "$owner" = "$pool" ]; } || stop "the engine $1 is not this pool's Transit engine"
    key=$(ask read -field=data "$2")
  fi
  for line in "\"type\": \"$3\"" '"exportable": false' '"allow_plaintext_backup": false' '"auto_rotate_period": 0'; do
    [ -z "$key" ] || has "$key" "$line" || stop "$2 does not have $line"
  done
  versions=$(value "$key" public_key | sed 's/\\n$//; s/.*/"&"/')
  latest=$(printf '%s\n' "$key" | sed -n 's/^"latest_version": //p')
  signing_key=$(value "$(printf '%s\n' "$key" | sed -n "/^\"$latest\": {/,/^}/p")" public_key | sed 's/\\/\\\\/g')
}`;

export const TURNS = String.raw`# Runs of set-up take turns. Each writes a ticket, and goes on if there is no other.
take_turn() {
  ticket=${TICKET_PREFIX}$(od -An -N8 -tx1 /dev/urandom | tr -d ' \n')
  if ! vault delete "auth/$auth/role/$ticket" >/dev/null 2>&1; then
    echo "warning: your token needs [\"create\",\"read\",\"update\",\"delete\"] on auth/$auth/role/${TICKET_PREFIX}* to take turns." >&2
    ticket=''; return
  fi
  trap 'vault delete "auth/$auth/role/$ticket" >/dev/null' EXIT
  while :; do
    beat=$(date +%s)
    vault write "auth/$auth/role/$ticket" ${ticketFields.join(" ")} >/dev/null
    read_roles
    other=$(printf '%s\n' "$roles" | grep '^${TICKET_PREFIX}' | grep -vxF "$ticket" | head -n 1)
    [ -n "$other" ] || return 0
    vault delete "auth/$auth/role/$ticket" >/dev/null
    before=$(ask read -field=data "auth/$auth/role/$other")
    sleep $((${SILENCE / 1000 + 1} + $$ % 5))
    after=$(ask read -field=data "auth/$auth/role/$other")
    [ "$before" != "$after" ] || vault delete "auth/$auth/role/$other" >/dev/null
  done
}
# Changes the ticket every few seconds. That fails if another run has taken this one for dead.
hold_turn() {
  now=$(date +%s)
  [ -z "$ticket" ] || [ "$now" -lt $((beat + 3)) ] || { beat=$now; vault write "auth/$auth/role/$ticket" bound_subject="$now" >/dev/null; } || stop 'this run lost its turn'
}`;
