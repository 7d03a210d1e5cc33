#!/usr/bin/env bash
# What ACTIONS_RUNNER_HOOK_JOB_COMPLETED names. It revokes the job's Vault token and removes its secret files.

here=${BASH_SOURCE[0]}
[[ -L $here ]] && here=$(readlink -f "$here")
here=$(dirname "$here")
# shellcheck source=/dev/null
source "$here/job-started.sh" --functions
if ! find_node; then
  echo '::warning title=jobguard::jobguard could not clean up: there is no Node.'
  exit 0
fi
exec "${node:?}" "$here/dist/job-completed.js"
