import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Deadline } from "../base/deadline";
import { showDuration } from "../base/duration";
import { Fault } from "../base/fault";
import { dig, digList, digText, type Fields } from "../base/json";
import type { Job } from "../job";
import type { Settings } from "../policy/policy";
import {
  encodePath,
  expectOk,
  isAbsent,
  refusedAsRepeat,
  type Answer,
  type Session,
} from "../stores/vault/client";
import { kvMountOf } from "../stores/vault/store";

export const DEFAULT_WAIT = 600_000;
const POLL = 1000;
const SETUP = "Run `jobguard vault setup`. Approval needs a KV v2 mount.";

/** A one-time code, as Vault recorded its creation. */
export interface Code {
  mount: string;
  /** Under the mount: `approvals/POOL/PERSON/NAME`. */
  path: string;
  expires: number;
  wait: number;
  created: string;
  /** Set if the mount deletes secrets by itself after a time. */
  scheduledDeletion: string;
}

const approvalFolder = (pool: string | undefined): string => `approvals/${pool ?? "default"}`;

/** A code's name starts with its expiry, so that a listing can skip old codes without reading them. */
export const expiryOf = (name: string): number => Number(name.split("-")[0]) * 1000;

/** Such as the brackets of `renovate[bot]`, the slash of `a/b`, or the leading dot of `..`. */
const UNSAFE_IN_FOLDER_NAME = /[^\w.-]|^\./g;

/** How often a standby that lacks a code is asked for it. */
const READS_BACK = 10;

/**
 * Gives Vault's record of the write. A code can be written only once, so after a lost answer it is read back: its name is
 * random, and nobody has been told it yet. One that is already deleted does not count, since that would pass for approval.
 */
async function writeCode(session: Session, path: string, data: Fields): Promise<unknown> {
  const written = await session("POST", path, { data, options: { cas: 0 } });
  for (let reads = 0; refusedAsRepeat(written) && reads < READS_BACK; reads++) {
    const found = await session("GET", path);
    const record = dig(found.body, "data", "metadata");
    if (found.ok && dig(record, "version") === 1) return record;
    if (!isAbsent(found)) break;
    await sleep(POLL / 10);
  }
  return expectOk(written, "write the approval code", "approval", SETUP).body.data;
}

export async function createCode(
  session: Session,
  settings: Settings,
  job: Job,
  about: Fields,
): Promise<Code> {
  const mount = kvMountOf(settings.vault);
  const wait = settings.approval?.timeout ?? DEFAULT_WAIT;
  const expires = Date.now() + wait;
  // `~` is in no login, so one person's name never turns into another's.
  const person = (job.triggering_actor ?? job.actor ?? "~unknown")
    .toLowerCase()
    .replace(UNSAFE_IN_FOLDER_NAME, "~");
  const path = `${approvalFolder(settings.pool)}/${person}/${Math.floor(expires / 1000)}-${randomBytes(10).toString("hex")}`;

  const dangerous = ["data", "delete", "destroy"].map((kind) => `${mount}/${kind}/${path}`);
  const rights = expectOk(
    await session("POST", "sys/capabilities-self", { paths: dangerous }),
    "ask what the runner's token may do",
    "approval",
  );
  const may = (index: number, right: string): boolean =>
    digList(rights.body, "data", dangerous[index] ?? "").some((each) => each === right || each === "root");
  // Each of these deletes the code, which approves the job: DELETE on data/, or POST to delete/ or destroy/.
  const mayDeleteCode = may(0, "delete") || may(1, "update") || may(2, "update");
  if (mayDeleteCode) {
    throw new Fault(
      "approval",
      "the runner's own token could approve this job",
      "Give its role only create and read on approvals/.",
    );
  }

  const data = { version: "1", answers: "true", ...about, expires: new Date(expires).toISOString() };
  const record = await writeCode(session, encodePath(`${mount}/data/${path}`), data);
  const created = digText(record, "created_time");
  if (!created || dig(record, "version") !== 1)
    throw new Fault("approval", `${mount} keeps no versions`, SETUP);
  return { mount, path, expires, wait, created, scheduledDeletion: digText(record, "deletion_time") ?? "" };
}

/** Beside a code, the guard notes how its wait ended. The name starts with no number, so no listing takes it for a code. */
export const endPathOf = (path: string): string => path.replace(/[^/]*$/, "end-$&");

/** The guard may only create there, and so cannot take the code itself back. A failure changes no verdict. */
export async function noteEnd(session: Session, { mount, path }: Code, approved: boolean): Promise<void> {
  const data = { version: "1", state: approved ? "approved" : "gone" };
  await session("POST", encodePath(`${mount}/data/${endPathOf(path)}`), { data, options: { cas: 0 } }).catch(
    () => undefined,
  );
}

/** Only the deletion record of this very version approves. A bare 404 is what a lagging standby says. */
function judge(code: Code, { status, body }: Answer): "approved" | "rejected" | "expired" | undefined {
  const metadata = dig(body, "data", "metadata");
  if (Number(dig(metadata, "version")) > 1) return "rejected";
  const isThisCode = dig(metadata, "version") === 1 && digText(metadata, "created_time") === code.created;
  if (status !== 404 || !isThisCode) return undefined;
  const deleted = Date.parse(digText(metadata, "deletion_time") ?? "");
  if (code.scheduledDeletion) return deleted < Date.parse(code.scheduledDeletion) ? "approved" : "expired";
  return deleted || dig(metadata, "destroyed") === true ? "approved" : undefined;
}

/** Gives the reason for a refusal, or nothing once a person has approved. */
export async function awaitApproval(
  session: Session,
  code: Code,
  cancelled: () => Promise<boolean>,
  deadline: Deadline,
): Promise<string | undefined> {
  let verdict: ReturnType<typeof judge>;
  let trouble = "";
  let reading: Promise<unknown> | undefined;
  const read = async (): Promise<void> => {
    const answer = await session("GET", encodePath(`${code.mount}/data/${code.path}`));
    verdict ??= judge(code, answer);
    trouble = answer.ok ? "" : ` (${answer.reason})`;
  };
  // A read is never awaited: a Vault that hangs must not keep a cancelled run waiting.
  for (let tick = 0; Date.now() < code.expires; tick++) {
    if (tick % 4 === 0) {
      reading ??= read()
        .catch((error: Error) => (trouble = error instanceof Fault ? ` (${error.message})` : ""))
        .finally(() => (reading = undefined));
    }
    await deadline.sleep(POLL / 4);
    if ((verdict || tick % 4 === 0) && (await cancelled()))
      throw new Fault("cancelled", "the run was cancelled while it waited for approval");
    if (verdict === "approved") return undefined;
    if (verdict)
      return verdict === "rejected"
        ? "a person rejected it"
        : "its code expired in Vault before anyone approved";
  }
  return `nobody approved it within ${showDuration(code.wait)}${trouble}`;
}

export function approvalLink(
  code: Code,
  template: string | undefined,
  address: string,
  namespace?: string,
): string {
  const link =
    template ??
    `${address}/ui/vault/secrets/{mount}/show/{path}${namespace ? `?namespace=${encodeURIComponent(namespace)}` : ""}`;
  return link
    .replaceAll("{mount}", encodeURIComponent(code.mount))
    .replaceAll("{path}", code.path)
    .replaceAll("{encoded_path}", encodeURIComponent(code.path));
}
