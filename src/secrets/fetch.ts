import { distance } from "fastest-levenshtein";
import { stringify } from "lossless-json";
import { Fault } from "../base/fault";
import { enforce, LIMITS } from "../base/limits";
import { textOf } from "./masks";
import { collision, nameForKey, nameMistake } from "./names";
import { showReference, type Reference, type StoreName } from "./reference";
import type { Secret } from "./secret";
import { fieldsOf, type Store, type Stored } from "./store";

const ALPHABETS = { base64: /^[A-Za-z\d+/]*={0,2}$/, base64url: /^[\w-]*={0,2}$/, hex: /^(?:[\da-f]{2})*$/i };

/** A string arrives byte for byte, and anything else as JSON. */
function bytesOf(value: unknown): Buffer {
  if (Buffer.isBuffer(value)) return value;
  return Buffer.from(typeof value === "string" ? value : (stringify(value) ?? ""));
}

/** Base64 never ends in a group of one character, so `QUJDR` has been cut. */
const isTornBase64 = (text: string): boolean => text.replace(/={1,2}$/, "").length % 4 === 1;

function toSecret(name: string, stored: unknown, reference: Reference, key?: string): Secret {
  let value = bytesOf(stored);
  if (reference.decode) {
    // Node's decoder skips what it cannot read, which would deliver a wrong value in silence.
    const text = value.toString().replace(/\s/g, "");
    if (!ALPHABETS[reference.decode].test(text) || (reference.decode !== "hex" && isTornBase64(text)))
      throw new Fault("secret", `${name} is not valid ${reference.decode}`);
    value = Buffer.from(text, reference.decode);
  }
  const text = reference.trim ? textOf(value) : undefined;
  if (text !== undefined) value = Buffer.from(text.trim());
  const file = reference.as === "file";
  enforce(
    file ? LIMITS.fileBytes : LIMITS.variableBytes,
    value.length,
    name,
    file ? undefined : "Deliver it with as: file.",
  );
  if (!file && textOf(value) === undefined) {
    throw new Fault(
      "secret",
      `${name} holds bytes that a variable cannot carry`,
      "Deliver it with as: file.",
    );
  }
  const isPublic = key !== undefined && reference.public?.includes(key);
  return {
    name,
    value,
    source: { store: reference.store, path: reference.path },
    key,
    file,
    mask: isPublic ? false : reference.mask,
    publicKeys: reference.public,
  };
}

/** What a reader cannot see or tell from a space, such as a no-break space or a zero-width one. */
const INVISIBLE = /[^\S ]|\p{Cf}/gu;

/** The job log can be public, so a key is named only if it is nearly the one that the policy has. */
function nearestKey(key: string, keys: string[]): string {
  const plain = (text: string): string => text.trim().toLowerCase();
  const gap = (each: string): number => distance(plain(each).slice(0, 200), plain(key).slice(0, 200));
  const [best] = keys.toSorted((a, b) => gap(a) - gap(b));
  if (best === undefined || gap(best) > Math.max(2, key.length / 3))
    return "Keys are literal, and their case counts.";
  const shown = JSON.stringify(best).replace(
    INVISIBLE,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
  return `The nearest is ${shown}${best.trim() === best ? "" : ", with white space"}.`;
}

/** `taken` has the names that the policy gives on their own, in capitals. Those win over a wildcard's. */
function select(name: string, reference: Reference, stored: Stored, taken: Set<string>): Secret[] {
  const { key, path } = reference;
  if (key === undefined && !name.endsWith("*")) return [toSecret(name, stored, reference)];
  const fields = fieldsOf(stored, path);
  if (key !== undefined) {
    if (Object.hasOwn(fields, key)) return [toSecret(name, fields[key], reference, key)];
    throw new Fault("secret-missing", `${path} has no key "${key}"`, nearestKey(key, Object.keys(fields)));
  }
  enforce(LIMITS.secrets, Object.keys(fields).length, showReference(reference));
  return Object.entries(fields).flatMap(([field, value]) => {
    const made = nameForKey(name, field, reference.case === "keep");
    if (value === null || taken.has(made.toUpperCase())) return [];
    const mistake = nameMistake(made);
    if (mistake) throw new Fault("secret", `${name} makes ${made}, which ${mistake}`);
    return toSecret(made, value, reference, field);
  });
}

/** Reads all secrets at once. References to one place share one request, so a dynamic secret's fields belong together. */
export async function fetchSecrets(
  references: Record<string, Reference>,
  storeNamed: (name: StoreName) => Promise<Store>,
  names = Object.keys(references),
): Promise<Secret[]> {
  const taken = new Set(names.map((name) => name.toUpperCase()));
  const reads = new Map<string, Promise<Stored>>();
  const read = (reference: Reference): Promise<Stored> => {
    const { store, path, version, post, permissions } = reference;
    const id = JSON.stringify([store, path, version, post && Object.entries(post).sort(), permissions]);
    const pending = reads.get(id) ?? storeNamed(store).then((opened) => opened.read(reference));
    reads.set(id, pending);
    return pending;
  };
  const fetchOne = async ([name, reference]: [string, Reference]): Promise<Secret[]> => {
    try {
      return select(name, reference, await read(reference), taken);
    } catch (error) {
      if (!(error instanceof Fault) || !error.code.startsWith("secret-")) throw error;
      if (reference.optional && error.code !== "secret-forbidden") return [];
      throw new Fault(error.code, `${name}: ${error.message}`, error.hint);
    }
  };
  return (await Promise.all(Object.entries(references).map(fetchOne))).flat();
}

/** Tests what is only known once every `PREFIX_*` is spelled out. */
export function checkTogether(secrets: Secret[]): void {
  enforce(LIMITS.secrets, secrets.length, "the job");
  const clash = collision(secrets.map(({ name }) => name));
  if (clash) throw new Fault("secret", clash, "Rename one, or choose another prefix.");
}
