#!/usr/bin/env bash
# Lays out a registered stand-in runner: add-runner.sh FOLDER NAME USER. Its svc.sh and its unit do what GitHub's do.
set -eu
folder=$1 name=$2 user=$3
unit=actions.runner.acme.$name.service

mkdir -p "$folder"/{bin,externals/node24/bin}
cd "$folder"
printf '#!/usr/local/bin/node\nimport("/src/test/support/listener.mjs");\n' >bin/Runner.Listener
ln -s /usr/local/bin/node bin/Runner.Worker
ln -s /usr/local/bin/node externals/node24/bin/node
printf '\xef\xbb\xbf{ "agentName": "%s", "workFolder": "_work" }' "$name" >.runner
echo '{}' >.credentials
(umask 077 && echo "registration of $name" >.credentials_rsaparams)
echo 'LANG=C.UTF-8' >.env
echo "$PATH" >.path

cat >runsvc.sh <<'END'
#!/bin/bash
PATH=$(cat .path)
trap 'kill -INT $listener' TERM INT
bin/Runner.Listener run &
listener=$!
wait
wait
END

cat >svc.sh <<END
#!/bin/bash
set -e
case \$1 in
  install)
    printf '%s\\n' '[Service]' 'ExecStart="$folder/runsvc.sh"' "User=\$2" 'WorkingDirectory=$folder' \\
      KillMode=process KillSignal=SIGTERM TimeoutStopSec=5min '[Install]' WantedBy=multi-user.target >/etc/systemd/system/$unit
    systemctl daemon-reload
    systemctl --quiet enable $unit
    echo $unit >.service
    chown "\$2": .service ;;
  start | stop) systemctl "\$1" $unit ;;
esac
systemctl --no-pager status $unit || true
END

chmod 755 bin/Runner.Listener runsvc.sh svc.sh
chown -R -h "$user": .
