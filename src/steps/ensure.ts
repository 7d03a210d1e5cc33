import { setTimeout } from "node:timers/promises";
import { Fault } from "../base/fault";
import { digText } from "../base/json";
import type { Editable, Revision } from "../stores/editable";

const ATTEMPTS = 10;

export interface Credential {
  path: string;
  key: string;
  lifetime: number;
  renewBefore: number;
  generate(): Promise<string>;
}

/** Beside the value stands `KEY.jobguard`, with the format's version and the expiry: `v1 2027-01-04T09:00:00.000Z`. */
const recordKey = (key: string): string => `${key}.jobguard`;

function validValue({ fields }: Revision, { path, key, renewBefore }: Credential): string | undefined {
  const [version = "v1", expiry = ""] = digText(fields, recordKey(key))?.split(" ") ?? [];
  if (version !== "v1") throw new Fault("store", `${path} was written by a newer jobguard`);
  return Date.parse(expiry) - renewBefore > Date.now() ? digText(fields, key) : undefined;
}

/** `open` is called again after the command, which may outlast a login. The secret's other keys are kept. */
export async function ensureValue(open: () => Promise<Editable>, credential: Credential): Promise<string> {
  const { path, key, lifetime } = credential;
  const stored = validValue(await (await open()).current(path), credential);
  if (stored) return stored;

  const expiry = new Date(Date.now() + lifetime).toISOString();
  const fresh = await credential.generate();
  const store = await open();
  let revision = await store.current(path);
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    // Whoever stored a value first has won, and every other job takes that one.
    const winner =
      digText(revision.fields, recordKey(key)) === `v1 ${expiry}`
        ? digText(revision.fields, key)
        : validValue(revision, credential);
    if (winner) return winner;
    await setTimeout(attempt * 100);
    revision = await store.replace(path, revision, {
      ...revision.fields,
      [key]: fresh,
      [recordKey(key)]: `v1 ${expiry}`,
    });
  }
  throw new Fault(
    "store",
    `cannot store ${path}: its newest version keeps changing, or is not the current one`,
  );
}
