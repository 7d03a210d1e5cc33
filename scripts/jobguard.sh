#!/usr/bin/env bash
# The command at the top of the release archive: ./jobguard init --runner-dir /srv/runner
# It needs no npm, and can do with the runner's Node.
set -euo pipefail

here=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")

runner=''
previous=''
for word in "$@"; do
  [[ $previous == --runner-dir ]] && runner=$word
  [[ $word == --runner-dir=* ]] && runner=${word#*=}
  previous=$word
done

is_recent() {
  [[ -x $1 && $("$1" --version 2>/dev/null) =~ ^v([0-9]+)\.([0-9]+) ]] &&
    ((BASH_REMATCH[1] > 20 || (BASH_REMATCH[1] == 20 && BASH_REMATCH[2] >= 19)))
}

# Whether nobody but root and this user can change the file, or any folder above it. Others may add to a sticky folder.
is_trusted() {
  local path
  path=$(readlink -f "$1") || return
  while [[ $path == /?* ]]; do
    [[ -n $(find "$path" -prune \( -user 0 -o -user "$EUID" \) \( -perm -1000 -o ! -perm -020 ! -perm -002 \) 2>/dev/null) ]] || return
    path=${path%/*}
  done
}

# The Node on PATH is the admin's own choice. Any other is run only if no job can have replaced it, and by the path that was checked.
node=$(type -P node || true)
is_recent "$node" && exec "$node" "$here/hook/dist/jobguard.js" "$@"

candidates=(/opt/jobguard/node)
for ((version = 40; version >= 20; version--)); do
  [[ -n $runner ]] && candidates+=("$runner/externals/node$version/bin/node")
done
doubted=''
for candidate in "${candidates[@]}"; do
  [[ -x $candidate ]] || continue
  node=$(readlink -f "$candidate")
  if ! is_trusted "$node" || ! is_trusted "${candidate%/*}"; then
    doubted=${doubted:-$candidate}
  elif is_recent "$node"; then
    [[ $candidate == /opt/jobguard/node ]] || echo "jobguard: this host has no other Node, so the runner's own is used: $candidate" >&2
    exec "$node" "$here/hook/dist/jobguard.js" "$@"
  fi
done

if [[ -n $doubted ]]; then
  echo "jobguard: the only Node here is $doubted, which a job can replace. Install Node 20.19 or later." >&2
  echo "Or, if this runner has run no job since you unpacked it, vouch for its Node by putting this before the command:" >&2
  printf '  env PATH=%q:%s\n' "${doubted%/*}" "\"\$PATH\"" >&2
  exit 2
fi
echo "jobguard: there is no Node 20.19 or later, on PATH or in a runner that --runner-dir names." >&2
exit 2
