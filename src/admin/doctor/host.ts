import { existsSync, readdirSync, statSync } from "node:fs";
import { delimiter, dirname, isAbsolute, join, resolve } from "node:path";
import { causeOf } from "../../fault";
import type { Env } from "../../files";
import { hookVariable, nextHookVariable } from "../../github/next-hook";
import { credentialOnDisk, credentialPath } from "../../identity/credential";
import { keyId, parseRunnerKey } from "../../identity/runner-key";
import type { Settings } from "../../policy/policy";
import { shellQuote } from "../../text";
import type { User } from "../../users";
import { under } from "../files";
import { EVENTS, hookFiles, hookFolderOf, isWhole } from "../hook-copy";
import { pathMistake, runnerFolderMistake } from "../install";
import type { RunnerEnv } from "../runner-env";
import type { Setup } from "../single-use/setup";
import { canUse, writableThrough } from "../access";
import type { Finding } from "./finding";

const KEY_DAYS = 180;

/** The host as the runner's user meets it. */
export interface Patient {
  root?: string;
  /** The runner's variables, and the file that they come from, if any. */
  env: Env;
  file?: { path: string; lines: RunnerEnv; isDotEnv: boolean };
  user?: User;
  singleUse?: Setup;
}

export const topOf = ({ root }: Patient): string => under(root, "/").replace(/(.)\/$/, "$1");

function hookMistake(patient: Patient, variable: string): string | undefined {
  const { env, file, root, user } = patient;
  const path = env[variable];
  if (!path) return "is not set";
  if (file?.isDotEnv && !file.lines.isBare(variable))
    return "is not a bare NAME=value line, and the runner strips no quote, space or export";
  if (!isAbsolute(path) || !/\.(?:sh|js)$/.test(path))
    return `is ${path}, not an absolute path that ends in .sh or .js`;
  if (pathMistake(path)) return `is ${path}, which ${pathMistake(path)}`;
  const unstartable = file?.isDotEnv && runnerFolderMistake(dirname(file.path), path);
  if (unstartable) return `is ${path}, but ${unstartable}`;
  const folder = hookFolderOf(under(root, path));
  if (!existsSync(under(root, path)) || !isWhole(folder))
    return `is ${path}, which is missing, damaged, or not jobguard's`;
  const closed =
    user && hookFiles(folder).find((name) => !canUse(user, join(folder, name), topOf(patient), "read"));
  return closed && `is ${path}, but the runner's user cannot read ${closed}`;
}

export function checkHooks(patient: Patient): Finding[] {
  const { env, file, root } = patient;
  const findings = EVENTS.flatMap((event): Finding[] => {
    const [variable, next] = [hookVariable(event), env[nextHookVariable(event)]];
    const mistake = hookMistake(patient, variable);
    return [
      {
        check: "hook",
        message: `${variable} ${mistake ?? `is ${env[variable]}`}`,
        fix: mistake && "Run `jobguard install`, then restart the runner.",
      },
      ...(next && !existsSync(under(root, next))
        ? [
            {
              check: "hook",
              message: `the kept hook ${next} is missing`,
              fix: `Remove ${nextHookVariable(event)}.`,
            },
          ]
        : []),
    ];
  });
  const externals = file?.isDotEnv ? join(dirname(file.path), "externals") : "";
  const bundled = existsSync(externals)
    ? readdirSync(externals).filter((name) => Number(/^node(\d+)$/.exec(name)?.[1]) >= 20)
    : [];
  const folders = [
    ...bundled.map((name) => join(externals, name, "bin")),
    ...(env.PATH ?? "").split(delimiter),
  ];
  if (
    file?.isDotEnv &&
    !folders.some((folder) => ["node", "node.exe"].some((name) => existsSync(join(folder, name))))
  ) {
    findings.push({
      check: "hook",
      message: "there is no Node 20 or later, in the runner or on PATH",
      fix: "Update the runner.",
    });
  }
  return findings;
}

export function checkWritable(patient: Patient, policyFiles: string[]): Finding[] {
  const { env, file, root, user } = patient;
  const check = "files";
  if (process.platform === "win32") return [{ check, message: "Windows ACLs are not checked" }];
  if (!user)
    return [
      { check, message: "the runner's user is not known, so no permission was checked", fix: "Pass --user." },
    ];
  if (user.uid === 0)
    return [
      {
        check,
        message: "the runner's user is root, so a job can change the hook and the policy",
        fix: "Run the runner as another user, or name that user with --user.",
      },
    ];
  const started = env[hookVariable("STARTED")];
  const folder = started && hookFolderOf(under(root, started));
  const groups: [string, string[]][] = [
    ["the hook", folder && isWhole(folder) ? hookFiles(folder).map((name) => join(folder, name)) : []],
    ["the policy", policyFiles],
  ];
  const findings = groups.flatMap(([what, paths]): Finding[] => {
    const closed = paths.find((path) => existsSync(path) && !canUse(user, path, topOf(patient), "read"));
    if (closed && what === "the policy")
      return [
        {
          check,
          message: `the runner's user cannot read ${closed}`,
          fix: `chmod a+rX ${closed} and the folders above it`,
        },
      ];
    const through = paths.map((path) => writableThrough(user, path, topOf(patient))).find(Boolean);
    return through
      ? [
          {
            check,
            message: `a job can change ${what} through ${through}`,
            fix: `chown root: ${through} && chmod go-w ${through}`,
          },
        ]
      : [];
  });
  const open = file && !patient.singleUse && writableThrough(user, file.path, topOf(patient));
  if (open) {
    const home = dirname(file.path);
    const fix = `chown root ${file.path} ${home} && chmod 644 ${file.path} && chmod 1775 ${home}, and keep the runner under a folder that root owns`;
    findings.push({
      check,
      message: `a job can change ${file.path} through ${open}, and so unset the hook at the next restart`,
      fix,
    });
  }
  return findings.length > 0
    ? findings
    : [{ check, message: "the runner's user can change neither the hook, the policy nor the variables" }];
}

export function checkAuditLog(patient: Patient, { audit, folder }: Settings): Finding[] {
  if (!audit || !patient.user) return [];
  const path = isAbsolute(audit.file) ? under(patient.root, audit.file) : resolve(folder, audit.file);
  // On a single-use runner it is root that writes the log.
  if (patient.singleUse)
    return existsSync(dirname(path))
      ? [{ check: "audit", message: `root adds each job's line to ${path}` }]
      : [
          {
            check: "audit",
            message: `${dirname(path)} does not exist`,
            fix: `mkdir -p ${shellQuote(dirname(path))}`,
          },
        ];
  if (canUse(patient.user, existsSync(path) ? path : dirname(path), topOf(patient), "write"))
    return [{ check: "audit", message: `${path} can be written` }];
  return [
    {
      check: "audit",
      message: `the runner's user cannot write ${path}, which refuses every job`,
      fix: `mkdir -p ${dirname(path)} && touch ${path} && chown ${patient.user.name} ${path}`,
    },
  ];
}

export function checkKey(patient: Patient, settings: Settings): Finding[] {
  const path = credentialPath(settings);
  const { method = "runner-key", consume_key } = settings.vault?.auth ?? {};
  if (!path || method === "kubernetes") return [];
  const check = "key";
  let id: string;
  try {
    const text = credentialOnDisk(settings)() ?? "";
    id = method === "runner-key" ? `key ${keyId(parseRunnerKey(text).key)}` : "there";
  } catch (error) {
    return [
      {
        check,
        message: causeOf(error),
        fix: method === "runner-key" ? "Make one with `jobguard keygen`." : `Put the credential in ${path}.`,
      },
    ];
  }
  // On a single-use runner the hook reads and consumes a copy.
  const user = patient.singleUse ? undefined : patient.user;
  const { mode, mtimeMs } = statSync(path);
  const days = Math.floor((Date.now() - mtimeMs) / 86_400_000);
  const found = (wrong: unknown, message: string, fix: string): Finding[] =>
    wrong ? [{ check, message: `${path} ${message}`, fix }] : [];
  const findings = [
    ...found(
      mode & 0o077 && process.platform !== "win32",
      `has mode ${(mode & 0o777).toString(8)}`,
      `chmod 600 ${path}`,
    ),
    ...found(days > KEY_DAYS, `is ${days} days old`, "Rotate it: see docs/vault.md."),
    ...found(
      user && !canUse(user, path, topOf(patient), "read"),
      "cannot be read by the runner's user",
      `chown ${user?.name} ${path}`,
    ),
    ...found(
      user && consume_key && !canUse(user, dirname(path), topOf(patient), "write"),
      "cannot be deleted by the runner's user, which consume_key needs",
      "Move it to a folder of that user's.",
    ),
  ];
  return findings.length > 0 ? findings : [{ check, message: `${path} is ${id}, ${days} days old` }];
}
