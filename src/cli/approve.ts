import { answerCode, parseCode, waitingCodes, whyNoneIsSeen, type State } from "../admin/vault/approvals";
import { optionalSettings } from "../admin/policy/load";
import { personalSession } from "../admin/vault/session";
import { digText, type Fields } from "../base/json";
import { layOut, type Detail } from "../report/outcome";
import type { Session } from "../stores/vault/client";
import { kvMountOf } from "../stores/vault/store";
import { JSON_FLAG, POLICY_FLAG, say, sayJson, type Register } from "./context";

interface Options {
  reject?: boolean;
  show?: boolean;
  mount?: string;
  policy?: string;
  json?: boolean;
}

const TOO_LATE: Partial<Record<State, string>> = {
  gone: "The job did not take the approval. It has ended, or cannot reach Vault.",
  "not waiting": "That code does not wait: it was approved or rejected, has expired, or its job has ended.",
};

function show(code: string, about: Fields, keys: string[]): void {
  const lines = (key: string): Detail[] =>
    (digText(about, key)?.split("\n") ?? []).map((line, index) => [index === 0 ? key : "", line]);
  say(...layOut(code, keys.flatMap(lines)));
}

async function list(session: Session, mount: string, json: boolean): Promise<void> {
  const open = await waitingCodes(session, mount);
  const notes = open.length === 0 ? await whyNoneIsSeen(session) : [];
  if (json) return sayJson({ waiting: open, ...(notes.length > 0 && { notes }) });
  if (open.length === 0) say("No job waits for you.", ...notes);
  for (const about of open) show(about.code, about, ["job", "run", "why", "hidden", "expires"]);
}

export const approve: Register = (program, context) => {
  program
    .command("approve")
    .description("list the jobs that wait for you, or approve or reject one")
    .argument("[code]", "as the job log shows it")
    .option("--reject", "refuse the job")
    .option("--show", "only show what the job would run")
    .option("--mount <path>", "the KV mount to list (default: the policy's vault.mount, else secret)")
    .option(...POLICY_FLAG)
    .option(...JSON_FLAG)
    .action(async (code: string | undefined, options: Options) => {
      const settings = optionalSettings(context.env, options.policy);
      const session = personalSession(settings, context.env);
      if (!code && !options.reject)
        return list(session, options.mount ?? kvMountOf(settings.vault), options.json === true);
      const action = options.show ? "show" : options.reject ? "reject" : "approve";
      const { state, about } = await answerCode(session, parseCode(code), action);
      context.status = state === "not waiting" || state === "gone" ? 1 : 0;
      if (options.json) return sayJson({ ...about, code, state });
      if (about)
        show(code ?? "", about, [
          "job",
          "run",
          "rule",
          "why",
          "hidden",
          "images",
          "fetched",
          "script",
          "steps",
        ]);
      say(TOO_LATE[state] ?? `The job is ${state}.`);
    });
};
