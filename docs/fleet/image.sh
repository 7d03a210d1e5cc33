#!/usr/bin/env bash
# Run it as root while the image is built, after GitHub's runner is unpacked. jobguard.tar.gz and policy.yaml lie beside it.
#   bash image.sh [RUNNER_DIR [RUNNER_USER]]
set -euo pipefail
runner=${1:-/opt/actions-runner} user=${2:-ec2-user}
cd "$(dirname "$0")"

# This runner has run no job, so root may use its Node.
PATH=$runner/externals/node24/bin:$PATH
program=$(mktemp -d)
trap 'rm -r "$program"' EXIT
tar -xzf jobguard.tar.gz --strip-components=1 -C "$program"

install -D -m 644 policy.yaml /etc/jobguard/policy.yaml
"$program/jobguard" check
"$program/jobguard" install --runner-dir "$runner" --user "$user" --lock
# This fails if it finds a key or a token.
"$program/jobguard" doctor --image --runner-dir "$runner" --user "$user"
