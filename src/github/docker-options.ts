// Docker takes the first word that is neither a flag nor a flag's value for the image. So a job with `image: node` and
// `options: --rm evil/image` would run `evil/image`. Telling such a word needs to know which flags take a value.

/** The flags of `docker create`, in Docker 28, that take a value. */
const WITH_VALUE = new Set(
  `add-host annotation attach blkio-weight blkio-weight-device cap-add cap-drop cgroup-parent cgroupns cidfile
  cpu-count cpu-percent cpu-period cpu-quota cpu-rt-period cpu-rt-runtime cpu-shares cpus cpuset-cpus cpuset-mems
  device device-cgroup-rule device-read-bps device-read-iops device-write-bps device-write-iops dns dns-opt dns-option
  dns-search domainname entrypoint env env-file expose gpus group-add health-cmd health-interval health-retries
  health-start-interval health-start-period health-timeout hostname io-maxbandwidth io-maxiops ip ip6 ipc isolation
  kernel-memory label label-file link link-local-ip log-driver log-opt mac-address memory memory-reservation
  memory-swap memory-swappiness mount name net net-alias network network-alias oom-score-adj pid pids-limit platform
  publish pull restart runtime security-opt shm-size stop-signal stop-timeout storage-opt sysctl tmpfs ulimit user
  userns uts volume volume-driver volumes-from workdir`.split(/\s+/),
);
/** Those that take none. Short ones can be joined, as in `-it`. */
const SWITCH =
  /^(?:-[diPqt]+|--(?:detach|disable-content-trust|init|interactive|no-healthcheck|oom-kill-disable|privileged|publish-all|quiet|read-only|rm|tty|use-api-socket))$/;
/** A short flag that takes a value, alone or after switches. Captures the value of `-eA=1`, and nothing of `-ite`. */
const SHORT_FLAG = /^-[diPqt]*[acehlmpuvw](.*)$/s;
/** A flag with `=` never takes the next word, so it need not be a known one. */
const FLAG_WITH_EQUALS = /^(?:--[a-z][\w-]*|-[diPqt]+)=/;
/** `--mount type=image,...` brings in another image's files, and Podman's `--rootfs` runs a folder in place of one. */
const OTHER_CONTENT = /(?:^|[=,])\s*type=(?:image|artifact)|^--rootfs/i;

/** `\"` or `""`, as in `--label "a\" b"`. Either can change where a quoted word ends, so neither is accepted. */
const ESCAPED_QUOTE = /\\"|""/;
/** A word ends at a space or a tab outside double quotes, and not at a line break. */
const WORD = /(?:[^ \t"]|"[^"]*"|")+/g;

/** As in `--label "a`. The runner's next quote would close it, and turn the words of an `env` value into arguments. */
const leavesQuoteOpen = (options: string): boolean => options.split('"').length % 2 === 0;

const takesNextWord = (word: string): boolean =>
  word.startsWith("--") ? WITH_VALUE.has(word.slice(2)) : SHORT_FLAG.exec(word)?.[1] === "";

const standsAlone = (word: string): boolean =>
  SWITCH.test(word) || FLAG_WITH_EQUALS.test(word) || SHORT_FLAG.test(word);

/** Whether each word is a flag or a flag's value, as in `--cpus 2 --rm`. Any other flag could be of either kind. */
export function onlyFlags(options: string): boolean {
  // A program gets each word only up to its first NUL.
  if (options.includes("\0") || ESCAPED_QUOTE.test(options) || leavesQuoteOpen(options)) return false;
  let valueNext = false;
  for (const word of (options.match(WORD) ?? []).map((each) => each.replaceAll('"', ""))) {
    if (OTHER_CONTENT.test(word)) return false;
    if (valueNext) valueNext = false;
    else if (takesNextWord(word)) valueNext = true;
    else if (!standsAlone(word)) return false;
  }
  // A last flag that lacks its value, as in `--rm --label`, would take the runner's next word for it.
  return !valueNext;
}
