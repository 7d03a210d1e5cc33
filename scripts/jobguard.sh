#!/usr/bin/env bash
# The command at the top of the release archive: ./jobguard init --runner-dir /srv/runner
# It needs no npm, and no Node but the runner's.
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

# A job can replace the runner's Node. So the host's own comes first, and then the copy that an earlier install took.
for node in "$(type -P node || true)" /opt/jobguard/node; do
  is_recent "$node" && exec "$node" "$here/hook/dist/jobguard.js" "$@"
done

for ((version = 40; version >= 20; version--)); do
  node=$runner/externals/node$version/bin/node
  if [[ -n $runner ]] && is_recent "$node"; then
    echo "jobguard: this host has no other Node, so the runner's own is used: $node" >&2
    exec "$node" "$here/hook/dist/jobguard.js" "$@"
  fi
done

echo "jobguard: there is no Node 20.19 or later, on PATH or in a runner that --runner-dir names." >&2
exit 2
