import { mkdtempSync, rmSync, chmodSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Env } from "../../../base/files";
import { dig, digList, digText, parseJson } from "../../../base/json";
import { decodeText, inert } from "../../../base/text";
import type { User } from "../../../base/users";
import { ORIGINS } from "../../../job";
import type { Policy } from "../../../policy/policy";
import { copiesForHook } from "../../../single-use/credentials";
import { canUse } from "../../../system/access";
import { copyHook, hookFiles } from "../../../system/hook-copy";
import { runAs, standInFor, type Call } from "../../../system/run-as";
import { readJobsFile } from "../../../system/trusted";
import { isTrusted } from "../runner";
import type { Finding } from "./finding";
import { nodesFor } from "./host";
import { lendSigner } from "./lend-signer";
import type { Patient } from "./patient";
import type { Trial } from "./trial";

// Root's side of the trial. A job may have chosen the Node and the variables, so they get no more than a job's hook
// would, and what comes back is only ever shown.

const check = "trial";
const TIME_LIMIT = 300_000;

/** A fix from there becomes a comment, since the admin may paste it into a shell of root's. */
function findingsIn(answer: string): Finding[] | undefined {
  const result = parseJson(answer);
  const comment = (text: string | undefined): string | undefined => text && `# ${inert(text)}`;
  if (digText(result, "done") !== "true") return undefined;
  return digList(result, "findings").map((each) => ({
    check: digText(each, "check")?.replace(/\W/g, "") ?? check,
    message: digText(each, "message") ?? "",
    fix: comment(digText(each, "fix")),
    advice: comment(digText(each, "advice")),
    policy: digText(each, "policy"),
    origins: dig(each, "origins")
      ? Object.fromEntries(ORIGINS.map((origin) => [origin, digText(each, "origins", origin) ?? ""]))
      : undefined,
  }));
}

/** A failure may only show that the trial lacks the runner's variables. */
const asWarning = ({ fix, ...rest }: Finding): Finding => ({ ...rest, advice: fix ?? rest.advice });

/** The command may have been unpacked in root's home. */
function withReadableHook<T>(source: string, user: User | undefined, work: (hook: string) => T): T {
  if (!user || hookFiles(source).every((name) => canUse(user, join(source, name), "/", "read")))
    return work(source);
  const copy = mkdtempSync("/tmp/jobguard-doctor-");
  try {
    process.umask(0o022);
    chmodSync(copy, 0o755);
    copyHook(source, copy);
    return work(copy);
  } finally {
    rmSync(copy, { recursive: true });
  }
}

/** The server is the one that the runner is registered with. */
function variablesFor({ env, file }: Patient): Env {
  const registration = file?.isDotEnv ? readJobsFile(join(dirname(file.path), ".runner")) : undefined;
  const url = digText(parseJson((registration && decodeText(registration)) ?? ""), "gitHubUrl");
  return { GITHUB_SERVER_URL: url, ...env };
}

/**
 * A trial that is not made as the runner's user takes nothing from the runner's folder. Even a `.env` of root's may have
 * been a job's once, and a job can hide the files that show whose runner it is.
 */
function ownVariables({ host, file, env }: Patient): Env {
  const isAdmins = !file || (!file.isDotEnv && isTrusted(host, file.path));
  return isAdmins ? env : { PATH: process.env.PATH, SystemRoot: process.env.SystemRoot };
}

/** The hook's own script starts the Node, so that it gets the same variables. The runner finds bash on its PATH. */
function commandFor(node: string, hook: string): Pick<Call, "program" | "words"> {
  const words = [join(hook, "dist/jobguard.js"), "trial"];
  if (process.platform === "win32") return { program: node, words };
  const script = 'source "$0" --functions; node=$1; shift; become_node "$@"';
  return { program: "bash", words: ["--norc", "-c", script, join(hook, "job-started.sh"), node, ...words] };
}

export function runTrial(patient: Patient, policy: Policy, trial: Trial, hookFolder: string): Finding[] {
  const { user, singleUse, root } = patient;
  const own = process.getuid?.();
  // On Windows the user is not known, and nothing can be run as that user.
  const isRunners = user !== undefined && user.uid !== 0 && (own === 0 || own === user.uid);
  const as = isRunners && own === 0 ? (singleUse ? standInFor(user) : user) : undefined;
  const copies = singleUse && as && user ? copiesForHook(policy, user) : undefined;
  const candidates = isRunners && !root ? nodesFor(patient) : [];
  // In its unit, a single-use runner reaches its Node by another way.
  const usable = candidates.filter((node) => !singleUse || !as || canUse(as, node, "/", "read"));
  const nodes = usable.length > 0 ? usable : [singleUse?.node ?? process.execPath];
  const advice = own ? "Run doctor with sudo, or as that user." : "Run a job to try those.";
  const message = "it was made without the runner's user, Node and variables";
  const isBlind = !isRunners && patient.file?.isDotEnv === true;
  const elsewhere = isBlind || (!isRunners && user?.uid) ? [{ check, message, advice }] : [];
  const lacksSettings =
    isBlind && Object.keys(patient.env).some((name) => /^(?:VAULT|BAO|SSL)_|_proxy$/i.test(name));
  const signer = singleUse && as && policy.vault?.auth?.host && lendSigner(singleUse, as);
  const call = {
    env: isRunners ? variablesFor(patient) : ownVariables(patient),
    // Only the runner's registration tells which server the App's token is for.
    input: JSON.stringify({
      ...trial,
      copies,
      rootSigner: signer?.path,
      skipsApp: isBlind && !policy.github?.api_url,
    }),
    timeout: TIME_LIMIT,
  };

  const tryNodes = (hook: string): Finding[] => {
    const failures: string[] = [];
    for (const program of nodes) {
      const { answer, stderr, failure } = runAs(as, { ...call, ...commandFor(program, hook) });
      const findings = findingsIn(answer);
      const passedOver = failures.map((message) => ({
        check,
        message,
        advice: "Jobs use the next Node. Update this system.",
      }));
      if (findings)
        return [...elsewhere, ...passedOver, ...(lacksSettings ? findings.map(asWarning) : findings)];
      if (failure === "ENOENT")
        return [
          {
            check,
            message: "the runner's PATH has no bash, which runs the hook",
            fix: "Add its folder to the runner's .path.",
          },
        ];
      const [said] = stderr.trim().slice(0, 200).split("\n");
      failures.push(`${program} cannot run the hook: ${said || (failure ?? "it ended with no answer")}`);
    }
    return failures.map((message) => ({
      check,
      message,
      fix: "Give the runner a Node 20 or later that its user can run here.",
    }));
  };
  try {
    return withReadableHook(hookFolder, as, tryNodes);
  } finally {
    signer?.withdraw();
  }
}
