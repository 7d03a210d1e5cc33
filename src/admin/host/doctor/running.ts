import { existsSync, realpathSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { shellQuote } from "../../../base/text";
import { hookVariable, nextHookVariable } from "../../../github/next-hook";
import { credentialFiles } from "../../../identity/credential";
import type { Settings } from "../../../policy/policy";
import { isReadOnlyMount } from "../../../system/owners";
import { includedFiles } from "../../../system/trusted-policy";
import { environmentFilesOf, environmentOf, listeners, type Listener } from "../../../system/runners";
import { servicesOf } from "../runner";
import { listenersOf } from "../starting-variables";
import { auditLogOf } from "./disks";
import type { Finding } from "./finding";
import type { Patient } from "./patient";
import { READ_BY_JOBGUARD } from "./variables";

// The runner as it runs now, on Linux. A single-use one is looked at with its unit.

const check = "runner";

const changedAt = (path: string): number => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

/** Whether the unit now sets a variable that matters to the hook, and the runner was started without it. */
function lacksUnitsVariable({ host, file }: Patient, { env, startedAt }: Listener): boolean {
  // A script can change a variable on its way, so a difference counts only after an edit.
  const files = servicesOf(host).flatMap((unit) => [...unit.files, ...environmentFilesOf(unit)]);
  if (files.every((path) => changedAt(path) < startedAt)) return false;
  const wanted = servicesOf(host)
    .slice(0, 1)
    .flatMap((unit) => Object.entries(environmentOf(unit)));
  const matters = (name: string): boolean =>
    (READ_BY_JOBGUARD.test(name) || name.startsWith("ACTIONS_RUNNER_HOOK_")) && !file?.lines.get(name);
  // systemd fills in specifiers and escapes that are not known here.
  return wanted.some(
    ([name, value]) => matters(name) && value && !/[%\\]/.test(value) && env[name] !== value,
  );
}

/** A runner reads its variables only when it starts. */
export function checkRestart(patient: Patient): Finding[] {
  const { host, file, env, singleUse } = patient;
  if (!file || host.root || singleUse || process.platform !== "linux") return [];
  const [unit] = servicesOf(host);
  const running = file.isDotEnv ? listenersOf(host) : listeners();
  if (unit && process.getuid?.() === 0 && running.length === 0)
    return [
      { check, message: "the runner is not running", advice: `systemctl start ${shellQuote(unit.name)}` },
    ];

  const name = hookVariable("STARTED");
  const isOutdated = (listener: Listener): boolean =>
    file.isDotEnv
      ? listener.startedAt < changedAt(file.path) || lacksUnitsVariable(patient, listener)
      : listener.startedAt < changedAt(file.path) && listener.env[name] !== env[name];
  return running.filter(isOutdated).map(({ folder }) => ({
    check,
    message: `the runner in ${folder} has not been restarted since its variables changed, and its jobs still get the old ones`,
    fix: unit
      ? `systemctl daemon-reload && systemctl restart ${shellQuote(unit.name)}`
      : "Restart the runner.",
  }));
}

/** Which file a path leads to, if any. In the place of one that it hides, systemd can mount an empty one. */
function identityOf(path: string): string | undefined {
  const stat = existsSync(path) ? statSync(path) : undefined;
  return stat && `${stat.dev} ${stat.ino}`;
}

/**
 * A unit can hide files from the runner, or make them read-only. The trial cannot join the runner's mounts, since a job
 * could have made those. So the files are only looked at, as the runner sees them.
 */
export function checkSandbox(
  { host, env, singleUse }: Patient,
  policy: string,
  settings: Settings,
): Finding[] {
  const [listener] = singleUse ? [] : listenersOf(host);
  const inside = (path: string): string => join(`/proc/${listener?.pid}/root`, realpathSync(path));
  if (!listener || !existsSync(`/proc/${listener.pid}/root`)) return [];
  const log = auditLogOf(undefined, settings);
  const written = log && (existsSync(log) ? log : dirname(log));
  const { vault, audit, folder } = settings;
  const named = [...credentialFiles(settings), vault?.ca_cert, vault?.client_cert, audit?.ca_cert];
  const needed = [
    ...[env[hookVariable("STARTED")], env[nextHookVariable("STARTED")], policy, written],
    ...[...includedFiles(settings), ...named.map((file) => file && resolve(folder, file))],
  ].flatMap((path) => (path && existsSync(path) ? path : []));
  const hidden = needed.filter((path) => identityOf(path) !== identityOf(inside(path)));
  const closed = needed.filter(
    (path) => path === written && !isReadOnlyMount(path) && isReadOnlyMount(inside(path)),
  );
  return [
    ...hidden.map((path) => ({
      check,
      message: `the runner's unit hides ${path}`,
      fix: "Move the file, or open it in the unit.",
    })),
    ...closed.map((path) => ({
      check,
      message: `the runner's unit makes ${path} read-only, which refuses every job`,
      fix: `Add ReadWritePaths=${dirname(log ?? path)} to the unit, and restart the runner.`,
    })),
  ];
}
