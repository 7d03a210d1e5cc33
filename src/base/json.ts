export type Fields = Record<string, unknown>;

export function isFields(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Follows own keys through data of unknown shape. */
export function dig(value: unknown, ...keys: string[]): unknown {
  return keys.reduce((at, key) => (isFields(at) && Object.hasOwn(at, key) ? at[key] : undefined), value);
}

/** The non-empty string, or the number as text, found by `dig`. */
export function digText(value: unknown, ...keys: string[]): string | undefined {
  const found = dig(value, ...keys);
  return (typeof found === "string" && found) || (typeof found === "number" ? String(found) : undefined);
}

export function digList(value: unknown, ...keys: string[]): unknown[] {
  const found = dig(value, ...keys);
  return Array.isArray(found) ? found : [];
}

/** Gives `undefined` for what is not JSON. The parser's own error would quote the text. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
