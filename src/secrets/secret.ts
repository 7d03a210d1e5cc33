/** One value on its way to a job. */
export interface Secret {
  name: string;
  value: Buffer;
  source?: { store: string; path: string };
  /** Its key in the store. */
  key?: string;
  /** The variable gets the path of a file that holds the value. */
  file?: boolean;
  mask?: boolean;
  /** The keys inside the value whose text need not be masked. */
  publicKeys?: string[];
}

/** A warning about a secret, which names it and its key. */
export const aboutSecret = ({ name, key }: Secret, text: string): string =>
  `${name} ${text}${key === undefined ? "" : ` It comes from the key ${JSON.stringify(key)}.`}`;

/** What is wrong with how a value was stored, and will make a tool reject it. */
export function slipIn(secret: Secret): string | undefined {
  const text = secret.value.toString("latin1");
  if (secret.file && /-----END [A-Z ]{0,20}PRIVATE KEY-----$/.test(text.slice(-60)))
    return aboutSecret(
      secret,
      `is a private key with no line break at its end, which ssh rejects. Store it with one.`,
    );
  return !secret.file && /^[^\r\n]+[\r\n]+$/.test(text)
    ? aboutSecret(
        secret,
        `is one line that ends in a line break, as \`echo\` leaves it. If that is no part of it, set trim: true.`,
      )
    : undefined;
}
