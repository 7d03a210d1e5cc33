import { setTimeout as sleep } from "node:timers/promises";
import { endPathOf, expiryOf } from "../checks/approval";
import { Fault } from "../base/fault";
import { dig, digList, digText, isFields, type Fields } from "../base/json";
import { layOut, type Detail } from "../report/outcome";
import { encodePath, expectOk, type Session } from "../stores/vault/client";
import { kvMountOf } from "../stores/vault/store";
import { listUnder } from "../stores/vault/list";
import {
  JSON_FLAG,
  optionalSettings,
  personalSession,
  POLICY_FLAG,
  say,
  sayJson,
  type Register,
} from "./context";

interface Options {
  reject?: boolean;
  show?: boolean;
  mount?: string;
  policy?: string;
  json?: boolean;
}

const DENIED = "Your Vault login needs the pool's approve-own or approve-any policy.";
const isFresh = (path: string): boolean => expiryOf(path.split("/").at(-1) ?? "") > Date.now();

const ANSWER_WAIT = 10_000;

async function endOf(session: Session, mount: string, path: string): Promise<string | undefined> {
  return digText(
    (await session("GET", encodePath(`${mount}/data/${endPathOf(path)}`))).body,
    "data",
    "data",
    "state",
  );
}

/** A job that was killed could not say so. One that still waits answers within a second or two. */
async function isTaken(session: Session, mount: string, path: string): Promise<boolean> {
  for (const end = Date.now() + ANSWER_WAIT; Date.now() < end; await sleep(250)) {
    const state = await endOf(session, mount, path);
    if (state) return state === "approved";
  }
  return false;
}

/** What a code says, if it still waits for a person. */
async function waiting(session: Session, mount: string, path: string): Promise<Fields | undefined> {
  const answer = await session("GET", encodePath(`${mount}/data/${path}`));
  if (answer.status === 404 || (answer.ok && (await endOf(session, mount, path)))) return undefined;
  const hint = [DENIED, ...(answer.status === 403 ? await whyNoneIsSeen(session) : [])].join(" ");
  const { data } = expectOk(answer, `read ${path}`, "approval", hint).body;
  const about = dig(data, "data");
  return dig(data, "metadata", "version") === 1 && isFields(about) && isFresh(path) ? about : undefined;
}

function show(code: string, about: Fields, keys: string[]): void {
  const lines = (key: string): Detail[] =>
    (digText(about, key)?.split("\n") ?? []).map((line, index) => [index === 0 ? key : "", line]);
  say(...layOut(code, keys.flatMap(lines)));
}

/** approve-own goes by the name of a person's entity, and Vault makes up one such as entity_1a2b3c4d. */
async function whyNoneIsSeen(session: Session): Promise<string[]> {
  const self = (await session("GET", "auth/token/lookup-self")).body.data;
  const policies = [...digList(self, "policies"), ...digList(self, "identity_policies")].join();
  const id = digText(self, "entity_id");
  if (!policies.includes("-approve-own") || policies.includes("-approve-any")) return [];
  const name = id && digText((await session("GET", `identity/entity/id/${id}`)).body, "data", "name");
  if (!name)
    return [
      "Your token has no entity whose name Vault tells, and approve-own goes by that name. Log in as yourself.",
    ];
  return [
    `You see only the runs of the login "${name}", which is the name of your entity in Vault.`,
    ...(/^entity_|[A-Z]/.test(name)
      ? [
          `An admin must rename it to your login, in lower case: vault write identity/entity/id/${id} name=LOGIN`,
        ]
      : []),
  ];
}

async function list(session: Session, mount: string, json: boolean): Promise<void> {
  const paths = (await listUnder(session, `${mount}/metadata`, "approvals/")).filter(isFresh);
  const codes = await Promise.all(
    paths.map(async (path) => ({ code: `${mount}/${path}`, about: await waiting(session, mount, path) })),
  );
  const open = codes.flatMap(({ code, about }) => (about ? [{ ...about, code }] : []));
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
      // The code is copied from a job's log, and must not lead to any other secret that this person can delete.
      const [, mount, path] =
        /^([\w-][\w.-]*(?:\/[\w-][\w.-]*)*)\/(approvals\/[\w-][\w.-]*\/[\w~-][\w.~-]*\/\d+-[0-9a-f]{20})$/.exec(
          code ?? "",
        ) ?? [];
      if (!code || !mount || !path)
        throw new Fault("usage", "that is not an approval code", "`jobguard approve` lists them.");

      const about = await waiting(session, mount, path);
      if (about && !options.show) {
        const answer = options.reject
          ? await session("POST", encodePath(`${mount}/data/${path}`), {
              data: { ...about, rejected: "true" },
              options: { cas: 1 },
            })
          : await session("POST", encodePath(`${mount}/delete/${path}`), { versions: [1] });
        expectOk(answer, `${options.reject ? "reject" : "approve"} ${code}`, "approval", DENIED);
      }
      const done = options.show ? "waiting" : options.reject ? "rejected" : "approved";
      // The hook of 0.1.0 gives no answer.
      const isGone =
        done === "approved" && about?.answers === "true" && !(await isTaken(session, mount, path));
      const state = !about ? "not waiting" : isGone ? "gone" : done;
      context.status = about && !isGone ? 0 : 1;
      if (options.json) return sayJson({ ...about, code, state });
      if (about)
        show(code, about, ["job", "run", "rule", "why", "hidden", "images", "fetched", "script", "steps"]);
      if (isGone) say("The job did not take the approval. It has ended, or cannot reach Vault.");
      else
        say(
          about
            ? `The job is ${state}.`
            : "That code does not wait: it was approved or rejected, has expired, or its job has ended.",
        );
    });
};
