import { randomBytes } from "node:crypto";
import { setTimeout } from "node:timers/promises";
import { encodePath, expectOk, isAbsent, refusedAsRepeat, type Session } from "../stores/vault/client";

const POLL = 500;
/** KV v1 keeps no record of a deletion. A code counts as deleted once it was seen, and then missed this often in a row. */
const MISSES = 4;

export async function writeScratch(session: Session, folder: string, pipeline: string): Promise<string> {
  const path = `${folder}/${randomBytes(16).toString("base64url")}`;
  const written = await session("POST", encodePath(path), { "CI/CD pipeline id": pipeline });
  if (!refusedAsRepeat(written)) expectOk(written, "write the scratch code", "approval");
  // It must be seen before anyone is told of it, or a quick deletion could not be told from a standby's lag.
  for (let tries = 1; ; tries++) {
    const answer = await session("GET", encodePath(path));
    if (answer.ok) return path;
    if (answer.status !== 404 || tries === 20) expectOk(answer, "read the scratch code back", "approval");
    await setTimeout(100);
  }
}

/** `witness` is a document that exists: while it is missing too, a 404 says nothing about the code. */
export async function awaitDeletion(
  session: Session,
  path: string,
  witness: string,
  seconds: number,
): Promise<boolean> {
  const isMissing = async (): Promise<boolean> =>
    isAbsent(await session("GET", encodePath(path))) && (await session("GET", encodePath(witness))).ok;
  const end = Date.now() + seconds * 1000;
  for (let misses = 0; misses > 0 || Date.now() < end; await setTimeout(POLL)) {
    misses = (await isMissing().catch(() => false)) ? misses + 1 : 0;
    if (misses === MISSES) return true;
  }
  await session("DELETE", encodePath(path)).catch(() => undefined);
  return false;
}
