import { setTimeout as sleep } from "node:timers/promises";
import { Fault } from "../../base/fault";
import { dig, digList, digText, isFields, type Fields } from "../../base/json";
import { endPathOf, expiryOf } from "../../checks/approval";
import { encodePath, expectOk, refusedAsRepeat, type Session } from "../../stores/vault/client";
import { listUnder } from "../../stores/vault/list";

// The approver's side. The waiting job's side is in checks/approval.ts.

export interface Code {
  mount: string;
  path: string;
}

/** `gone`: it was approved, and the job did not take the approval. */
export type State = "waiting" | "approved" | "rejected" | "not waiting" | "gone";

/** One part of a path. It cannot start with a dot, so `..` is none. */
const SEGMENT = String.raw`[\w-][\w.-]*`;
const PERSON = String.raw`[\w~-][\w.~-]*`;
/** Such as `secret/approvals/deployers/octocat/1799053200-0a1b2c3d4e5f60718293`. */
const CODE = new RegExp(
  String.raw`^(${SEGMENT}(?:/${SEGMENT})*)/(approvals/${SEGMENT}/${PERSON}/\d+-[0-9a-f]{20})$`,
);

/** A code is copied from a job's log, and must not lead to any other secret that this person can delete. */
export function parseCode(text = ""): Code {
  const [, mount, path] = CODE.exec(text) ?? [];
  if (!mount || !path)
    throw new Fault("usage", "that is not an approval code", "`jobguard approve` lists them.");
  return { mount, path };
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

async function isRejected(session: Session, mount: string, path: string): Promise<boolean> {
  const { body } = await session("GET", encodePath(`${mount}/data/${path}`));
  return Number(dig(body, "data", "metadata", "version")) > 1;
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

/** approve-own goes by the name of a person's entity, and Vault makes up one such as entity_1a2b3c4d. */
export async function whyNoneIsSeen(session: Session): Promise<string[]> {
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

/** What each code says that this person can see, and that still waits. */
export async function waitingCodes(session: Session, mount: string): Promise<(Fields & { code: string })[]> {
  const paths = (await listUnder(session, `${mount}/metadata`, "approvals/")).filter(isFresh);
  const codes = await Promise.all(
    paths.map(async (path) => ({ code: `${mount}/${path}`, about: await waiting(session, mount, path) })),
  );
  return codes.flatMap(({ code, about }) => (about ? [{ ...about, code }] : []));
}

/** Deleting a code approves its job, and writing a second version rejects it. */
export async function answerCode(
  session: Session,
  { mount, path }: Code,
  action: "show" | "approve" | "reject",
): Promise<{ state: State; about?: Fields }> {
  const about = await waiting(session, mount, path);
  if (!about) return { state: "not waiting" };
  if (action === "show") return { state: "waiting", about };
  const answer =
    action === "reject"
      ? await session("POST", encodePath(`${mount}/data/${path}`), {
          data: { ...about, rejected: "true" },
          options: { cas: 1 },
        })
      : await session("POST", encodePath(`${mount}/delete/${path}`), { versions: [1] });
  const wasRejected =
    action === "reject" && refusedAsRepeat(answer) && (await isRejected(session, mount, path));
  if (!wasRejected) expectOk(answer, `${action} ${mount}/${path}`, "approval", DENIED);
  if (action === "reject") return { state: "rejected", about };
  // The hook of 0.1.0 gives no answer.
  const isGone = about.answers === "true" && !(await isTaken(session, mount, path));
  return { state: isGone ? "gone" : "approved", about };
}
