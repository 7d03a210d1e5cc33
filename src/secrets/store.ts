import { parse } from "lossless-json";
import { Fault } from "../base/fault";
import { isFields, type Fields } from "../base/json";
import type { Place } from "./reference";

/** A secret as its store holds it: named fields, or one value that may be JSON. */
export type Stored = Fields | Buffer;

export interface Store {
  /** Fails with `secret-missing`, `secret-deleted` or `secret-forbidden` where the store says which. */
  read(place: Place): Promise<Stored>;
}

/** Parses JSON and keeps each number's digits. Gives `undefined` for what is not JSON. */
export function parseExactly(text: string): unknown {
  try {
    return parse(text);
  } catch {
    return undefined;
  }
}

export function fieldsOf(stored: Stored, path: string): Fields {
  if (!Buffer.isBuffer(stored)) return stored;
  const text = stored.toString();
  const fields = /^\s*\{/.test(text) ? parseExactly(text) : undefined;
  if (isFields(fields)) return fields;
  throw new Fault("secret", `${path} is not a JSON object, so it has no keys`);
}
