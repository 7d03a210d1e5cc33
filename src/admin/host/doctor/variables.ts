import { shellQuote } from "../../../base/text";
import { hookVariable, nextHookVariable } from "../../../github/next-hook";
import { EVENTS } from "../../../system/hook-copy";
import { inheritedHook, isOurs, unkeptHook } from "../kept-hooks";
import { Registry } from "../registry";
import { startingVariables } from "../starting-variables";
import type { Finding } from "./finding";
import { installAgain, onFile } from "./fixes";
import type { Patient } from "./patient";

/** The variables that jobguard reads, such as `VAULT_ADDR` and `https_proxy`. The two hooks have their own check. */
export const READ_BY_JOBGUARD =
  /^(?:JOBGUARD_|VAULT_|BAO_|AWS_|AZURE_|SSL_CERT_|NODE_EXTRA_CA_CERTS$|(?:https?|no)_proxy$)/i;

/** A shell strips `export`, quotes and spaces from a line of `.env`. The runner takes the line as it is. */
export function checkVariables(patient: Patient): Finding[] {
  const { file } = patient;
  if (!file?.isDotEnv) return [];
  const { path, lines } = file;
  return [...new Set(lines.names())]
    .filter(
      (name) => /^\w+$/.test(name) && READ_BY_JOBGUARD.test(name) && lines.get(name) && !lines.isBare(name),
    )
    .map((name) => {
      // A sed script that turns `export NAME = "value"` into `NAME=value`.
      const bare = `s/^[[:space:]]*(export[[:space:]]+)?${name}[[:space:]]*=[[:space:]]*["']?/${name}=/; /^${name}=/s/["']?[[:space:]]*$//`;
      return {
        check: "env",
        message: `${name} in ${path} is not a bare NAME=value line, and the runner strips no quote, space or export`,
        fix: onFile(patient, path, `sed -i -E ${shellQuote(bare)} ${shellQuote(path)}`),
      };
    });
}

/** An admin who changes the policy in a managed block or in the unit may not know that a later line wins. */
export function checkHiddenPolicy({ host, file }: Patient): Finding[] {
  const name = "JOBGUARD_POLICY";
  const [own, hidden] = [
    file?.lines.get(name),
    file?.lines.managed(name).findLast((each) => each !== file.lines.get(name)) ??
      startingVariables(host)[name],
  ];
  const message = `${name} is set to ${hidden}, but the last line for it in ${file?.path} says ${own}`;
  return own && hidden && own !== hidden
    ? [{ check: "env", message, advice: "Remove the one that you do not mean." }]
    : [];
}

/** The admin's own hook, where jobguard's line hides it and does not run it. */
export function checkKeptHooks(patient: Patient): Finding[] {
  const { host, file, env } = patient;
  return EVENTS.flatMap((event): Finding[] => {
    if (!file || !isOurs(host, env[hookVariable(event)] ?? "/")) return [];
    const [kept, inherited] = [env[nextHookVariable(event)], inheritedHook(host, file.lines, event, {})];
    const follows = !kept || kept === new Registry(host).entry.inherited?.[event];
    if (inherited && inherited !== kept && follows)
      return [{ check: "hook", message: `your hook ${inherited} does not run`, fix: installAgain(patient) }];
    const unkept = kept ? undefined : unkeptHook(host, event);
    return unkept ? [{ check: "hook", message: unkept.message, advice: unkept.hint }] : [];
  });
}

/** Whether a list of paths, as in `/opt/lib:` or `./env.sh`, has one that starts from the working folder. */
const LEADS_INTO_WORKSPACE: Record<string, (value: string) => boolean> = {
  BASH_ENV: (value) => !/^[/$~]/.test(value),
  LD_PRELOAD: (value) => value.split(/[ :]/).some((path) => path.includes("/") && !path.startsWith("/")),
  LD_LIBRARY_PATH: (value) => value.split(/[:;]/).some((path) => !/^(?:\/|\$\{?ORIGIN)/.test(path)),
};

/** These act before the hook's first line, in the workspace, where an earlier job may have left files. */
export function checkEarlyVariables({ env }: Patient): Finding[] {
  const preloads = (value: string): boolean =>
    Boolean(env[hookVariable("STARTED")]?.endsWith(".js")) &&
    /(?:^|\s)(?:-r|--require|--import)\b/.test(value);
  return Object.entries({ ...LEADS_INTO_WORKSPACE, NODE_OPTIONS: preloads })
    .filter(([name, isUnsafe]) => env[name] && isUnsafe(env[name]))
    .map(([name]) => ({
      check: "env",
      message: `${name} can load a job's code from the workspace before the hook's first line`,
      fix: "Give it only absolute paths, or set it in the workflows that need it.",
    }));
}

/** bash takes a function from such a variable before the hook's first line, even one named `exec` or `kill`. */
export function checkFunctions({ file }: Patient): Finding[] {
  return (file?.lines.names() ?? [])
    .filter((name) => name.startsWith("BASH_FUNC_"))
    .map((name) => ({
      check: "env",
      message: `${name} in ${file?.path} can switch the hook off`,
      fix: "Remove that line. A job may have written it.",
    }));
}
