#!/usr/bin/env bash
# What ACTIONS_RUNNER_HOOK_JOB_STARTED names on Linux and macOS. It runs the guard, and stops the job unless
# the guard admits it. It needs no other file for that, and runs on macOS's bash 3.2.
# The other scripts here source it with --functions to find Node.

# The runner passes -e, but no failure may end this script before the job is stopped.
set +e +u +o posix

# Each of these two sets parent, name and program for one process.
describe_by_proc() {
  local stat=''
  IFS= read -r -d '' stat <"/proc/$1/stat"
  IFS= read -r -d '' program <"/proc/$1/cmdline"
  name=${stat#*(}
  name=${name%)*}
  stat=${stat##*) ? }
  parent=${stat%% *}
}

describe_by_ps() {
  local line
  line=$(/bin/ps -o ppid= -o comm= -p "$1")
  line=${line#"${line%%[0-9]*}"}
  parent=${line%% *}
  program=${line#* }
  program=${program#"${program%%[! ]*}"}
  name=${program##*/}
}

# Sets worker to the nearest ancestor of that name. Runners share hosts, so it is never searched for by name.
find_worker() {
  local pid=$PPID describe=describe_by_ps parent name
  [[ -r /proc/$$/stat ]] && describe=describe_by_proc
  worker=''
  while [[ $pid == [1-9]* ]]; do
    program=''
    "$describe" "$pid" 2>/dev/null
    if [[ $name == Runner.Worker || ${program##*/} == Runner.Worker ]]; then
      worker=$pid
      return
    fi
    pid=$parent
  done
}

# Sets node to the runner's newest, else the one on PATH. A relative one would be in the job's workspace.
find_node() {
  local candidate version newest=19
  node=''
  find_worker
  if [[ -n $worker && $program == /* ]]; then
    for candidate in "${program%/*/*}"/externals/node*/bin/node; do
      version=${candidate##*/externals/node}
      version=${version%%/*}
      if [[ $version != *[!0-9]* && -x $candidate && $version -gt $newest ]]; then
        newest=$version
        node=$candidate
      fi
    done
  fi
  [[ -n $node ]] || node=$(type -P node)
  [[ $node == /* ]]
}

[[ ${1-} == --functions ]] && return

# Waits in the background, so that a signal is handled at once and no child holds the job's log open.
pause() {
  sleep 0.05 >/dev/null 2>&1 &
  wait $!
}

# Whether the log that the Worker has open holds an entry that starts so.
worker_logged() {
  local file line="^\\[[^]]+ $1"
  if [[ -d /proc/$worker/fd ]]; then
    for file in "/proc/$worker/fd"/*; do
      [[ -f $file && $(readlink "$file") == */_diag/Worker_*.log ]] && grep -Eq "$line" "$file" && return
    done
    return 1
  fi
  file=$(/usr/sbin/lsof -nP -p "$worker" -Fn | grep '/_diag/Worker_.*\.log$')
  grep -Eq "$line" "${file#n}"
}

# The Worker is started as `Runner.Worker spawnclient IN OUT`, and reads the Listener's messages from IN.
# These eight bytes are the message that the runner is shutting down.
send_shutdown() {
  local command='' input=''
  { read -r -d '' _ && read -r -d '' command && read -r -d '' input; } <"/proc/$worker/cmdline"
  [[ $command == spawnclient && $input != *[!0-9]* && -p /proc/$worker/fd/$input ]] &&
    printf '\003\000\000\000\000\000\000\000' >"/proc/$worker/fd/$input"
}

# A hook that only fails lets always(), pre and post steps run. A Worker that shuts down lets none, and shows
# that it does by a SIGINT to its child.
# src/github/stop.ts does the same where the runner starts Node directly. Keep the two alike.
stop_job() {
  local step heeded='' cancelled=''
  if [[ -z $worker ]]; then
    echo '::error title=jobguard::jobguard found no Runner.Worker among its ancestors, so later steps could not be stopped.'
    exit 1
  fi
  echo "jobguard is stopping the job. The runner's errors about a shutdown signal and a cancelled operation are expected."
  # The Worker logs the shutdown message as it does a cancellation, so this is asked first.
  worker_logged 'Worker\] Cancellation/Shutdown message received' 2>/dev/null && cancelled=1
  trap 'heeded=1' INT

  # The message is tried only where the answer can come. A SIGTERM on top of it would cost the job its log.
  if [[ $worker == "$PPID" ]] && send_shutdown 2>/dev/null; then
    for ((step = 1; step <= 20; step++)); do
      [[ -n $heeded ]] || pause
      [[ -n $heeded ]] && exit 1
    done
  fi

  if ! kill -TERM "$worker" 2>/dev/null; then
    echo "::error title=jobguard::jobguard may not signal the runner's Worker, so later steps could not be stopped."
    exit 1
  fi
  for ((step = 1; step <= 40; step++)); do
    # No SIGINT comes in a cancelled run, or to a hook that another hook started. The Worker's log tells instead.
    if ((step % 5 == 0)) && { [[ -n $cancelled ]] || worker_logged 'HostContext\] Runner will be shutdown ' 2>/dev/null; }; then
      heeded=1
      pause
    fi
    [[ -n $heeded ]] || pause
    if [[ -n $heeded ]] || ! kill -0 "$worker" 2>/dev/null; then exit 1; fi
  done
  kill -KILL "$worker"
  exit 1
}

# Node may have died halfway through a delivery, and the runner applies GITHUB_ENV whatever happens.
take_back_secrets() {
  [[ -f $GITHUB_ENV ]] && : >"$GITHUB_ENV"
  [[ $RUNNER_TEMP == /* ]] && rm -rf "$RUNNER_TEMP"/jobguard-secrets-*
}

fail() {
  take_back_secrets 2>/dev/null
  if [[ -n $audit_mode ]]; then
    echo "::warning title=jobguard::jobguard would refuse this job: $1. The policy is in audit mode, so the job runs, without secrets."
    exit 0
  fi
  echo "::error title=jobguard::jobguard refused this job: $1."
  stop_job
}

# The guard's own timer cannot fire while its thread is busy. So it writes here how many seconds it has left,
# and three seconds after those the wrapper is told. Before its first line it has the default time limit.
# `read` fails in the same way when the guard ends, and in bash 3.2 only the clock tells the two apart.
watchdog() {
  local left=30 next
  while [[ $left != off ]]; do
    SECONDS=0
    read -r -t $((left + 3)) next || break
    left=$next
  done
  [[ $left != off ]] && ((SECONDS > left + 1)) && kill -URG $$
}

# Sets status. After a signal the guard has two seconds to write its audit line.
await_guard() {
  local step=0 passed_on=''
  while kill -0 "$guard" 2>/dev/null; do
    if [[ -n $overdue ]]; then
      kill -KILL "$guard"
      pause
    elif [[ -z $signalled ]]; then
      wait "$guard"
    else
      [[ -n $passed_on ]] || kill -TERM "$guard"
      passed_on=1
      ((step++ < 40)) || kill -KILL "$guard"
      pause
    fi
  done
  wait "$guard"
  status=$?
}

signalled='' overdue='' audit_mode='' status=''
trap 'signalled=1' INT TERM HUP QUIT USR2 ALRM VTALRM PROF XCPU ABRT SYS TRAP IO
trap 'overdue=1' URG
trap 'audit_mode=1' USR1
trap '' PIPE

here=${BASH_SOURCE[0]}
[[ $here == /* ]] || here=$PWD/$here
[[ -L $here ]] && here=$(readlink -f "$here")
script=${here%/*}/dist/job-started.js

find_node || fail 'there is no Node 20 or later, in the runner or on PATH'
[[ -s $script ]] || fail 'its bundle is missing. Install it again'

# Node's compile cache would be code that a job can write.
unset NODE_COMPILE_CACHE
# The flag saves a garbage collection at start-up. A later Node that did not know it would stop every job, and
# Node 20 would reject the code that was compiled ahead without it.
flags=()
[[ $node == */externals/node24/bin/node ]] && flags=(--min-semi-space-size=8)
"$node" "${flags[@]}" "$script" --wrapped --watched 3> >(watchdog >/dev/null 2>&1) &
guard=$!
await_guard 2>/dev/null

[[ -n $overdue ]] && fail 'the guard was still busy when its time limit had passed, and was ended'
case $status:$signalled in
  70:) exit 0 ;;
  72:) exit 1 ;;
  71:*) stop_job ;;
  *:) fail "the guard ended with status $status and no verdict. Its bundle may be corrupt, or Node was killed" ;;
  *) fail 'the hook received a signal' ;;
esac
