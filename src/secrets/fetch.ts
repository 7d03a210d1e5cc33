import { stringify } from "lossless-json";
import { Fault } from "../fault";
import { enforce, LIMITS } from "../limits";
import { fieldsOf, type Store, type Stored } from "../stores/store";
import { textOf } from "./masks";
import { collision, nameForKey, nameMistake } from "./names";
import { showReference, type Reference, type StoreName } from "./reference";
import type { Secret } from "./secret";

const ALPHABETS = { base64: /^[A-Za-z\d+/]*={0,2}$/, base64url: /^[\w-]*={0,2}$/, hex: /^(?:[\da-f]{2})*$/i };

/** A string arrives byte for byte, and anything else as JSON. */
function bytesOf(value: unknown): Buffer {
  if (Buffer.isBuffer(value)) return value;
  return Buffer.from(typeof value === "string" ? value : (stringify(value) ?? ""));
}

function toSecret(name: string, stored: unknown, reference: Reference): Secret {
  let value = bytesOf(stored);
  if (reference.decode) {
    // Node's decoder skips what it cannot read, which would deliver a wrong value in silence.
    const text = value.toString().replace(/\s/g, "");
    const torn = reference.decode !== "hex" && text.replace(/=+$/, "").length % 4 === 1;
    if (torn || !ALPHABETS[reference.decode].test(text))
      throw new Fault("secret", `${name} is not valid ${reference.decode}`);
    value = Buffer.from(text, reference.decode);
  }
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
  return { name, value, file, mask: reference.mask };
}

function select(name: string, reference: Reference, stored: Stored): Secret[] {
  const { key, path } = reference;
  if (key === undefined && !name.endsWith("*")) return [toSecret(name, stored, reference)];
  const fields = fieldsOf(stored, path);
  if (key !== undefined) {
    if (Object.hasOwn(fields, key)) return [toSecret(name, fields[key], reference)];
    throw new Fault(
      "secret-missing",
      `${path} has no key "${key}"`,
      "Keys are literal, and their case counts.",
    );
  }
  enforce(LIMITS.secrets, Object.keys(fields).length, showReference(reference));
  return Object.entries(fields).map(([field, value]) => {
    const made = nameForKey(name, field);
    const mistake = nameMistake(made);
    if (mistake) throw new Fault("secret", `${name} makes ${made}, which ${mistake}`);
    return toSecret(made, value, reference);
  });
}

/** Reads all secrets at once. References to one place share one request, so a dynamic secret's fields belong together. */
export async function fetchSecrets(
  references: Record<string, Reference>,
  storeNamed: (name: StoreName) => Promise<Store>,
): Promise<Secret[]> {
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
      return select(name, reference, await read(reference));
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
