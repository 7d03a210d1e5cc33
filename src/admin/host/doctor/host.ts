import { existsSync, readdirSync } from "node:fs";
import { delimiter, dirname, isAbsolute, join } from "node:path";
import type { Env } from "../../../base/files";
import { shellQuote } from "../../../base/text";
import type { User } from "../../../base/users";
import { hookVariable, nextHookVariable } from "../../../github/next-hook";
import { canUse, closedFolders, writableThrough } from "../../../system/access";
import { under } from "../../../system/files";
import { EVENTS, hookFiles, hookFolderOf, isWhole } from "../../../system/hook-copy";
import { pathMistake, runnerFolderMistake } from "../install";
import type { RunnerEnv } from "../../../system/runner-env";
import type { Setup } from "../../../single-use/setup";
import type { Finding } from "./finding";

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

function installAgain({ file, root }: Patient): string {
  const target = file?.isDotEnv ? `--runner-dir ${shellQuote(dirname(file.path))}` : "--system";
  return `jobguard install ${target}${root ? ` --root ${shellQuote(root)}` : ""}`;
}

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

/** The command, and one that lets the user through each folder above the file. */
export function openUp(user: User, path: string, patient: Patient, command: string): string {
  const closed = closedFolders(user, path, topOf(patient)).map(shellQuote);
  return closed.length > 0 ? `${command} && chmod a+x ${closed.join(" ")}` : command;
}

/** A folder of the runner's `externals`: `node20` or `node24`, but not `node16` or `node20_alpine`. */
const isRecentNode = (name: string): boolean => Number(/^node(\d+)$/.exec(name)?.[1]) >= 20;

export function checkHooks(patient: Patient): Finding[] {
  const { env, file, root } = patient;
  const findings = EVENTS.flatMap((event): Finding[] => {
    const [variable, next] = [hookVariable(event), env[nextHookVariable(event)]];
    const mistake = hookMistake(patient, variable);
    return [
      {
        check: "hook",
        message: `${variable} ${mistake ?? `is ${env[variable]}`}`,
        fix: mistake && installAgain(patient),
      },
      ...(next && !existsSync(under(root, next))
        ? [
            {
              check: "hook",
              message: `the kept hook ${next} is missing`,
              fix: file
                ? `sed -i /^${nextHookVariable(event)}=/d ${shellQuote(file.path)}`
                : `Unset ${nextHookVariable(event)}.`,
            },
          ]
        : []),
    ];
  });
  const externals = file?.isDotEnv ? join(dirname(file.path), "externals") : "";
  const bundled = existsSync(externals) ? readdirSync(externals).filter(isRecentNode) : [];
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
          fix: openUp(user, closed, patient, `chmod a+r ${shellQuote(closed)}`),
        },
      ];
    const through = paths.map((path) => writableThrough(user, path, topOf(patient))).find(Boolean);
    return through
      ? [
          {
            check,
            message: `a job can change ${what} through ${through}`,
            fix: `chown root: ${shellQuote(through)} && chmod go-w ${shellQuote(through)}`,
          },
        ]
      : [];
  });
  const open = file && !patient.singleUse && writableThrough(user, file.path, topOf(patient));
  if (open) {
    const [path, home] = [shellQuote(file.path), shellQuote(dirname(file.path))];
    const message = `a job can change ${file.path}${open === file.path ? "" : ` through ${open}`}, and so unset the hook at the next restart`;
    const folder = file.isDotEnv ? ` && chown root:${user.gid} ${home} && chmod 1775 ${home}` : "";
    // Most runners are in their user's home, which cannot be taken from that user.
    findings.push(
      [file.path, dirname(file.path)].includes(open)
        ? { check, message, fix: `chown root ${path} && chmod 644 ${path}${folder}` }
        : { check, message, advice: "Move the runner under a folder that root owns, or make it single-use." },
    );
  }
  return findings.length > 0
    ? findings
    : [{ check, message: "the runner's user can change neither the hook, the policy nor the variables" }];
}
