runners:
  hosts:
    build-1:
    build-2:
    build-3:
  vars:
    # The folders of the host's runners. Each was made a service with `svc.sh install`.
    runner_dirs: [/srv/runner]
    runner_user: runner
    # For `jobguard install`. With [--lock] instead, an admitted job can read the host's secret id or key.
    install_flags: [--single-use]
