import { sha256 } from "@noble/hashes/sha2.js";
import { basename } from "node:path";
import type { Contents } from "./load";
import type { Source } from "./source";

// A digest is `v1:FILES`, or `v1:FILES+DOCUMENTS` if the policy includes documents from Vault. The parts stand apart
// since a host can only be behind with its files: each job reads the documents anew, and may get those of its origin.
// Logs keep digests for years, so any change to what is hashed needs a new version.

const VERSION = "v1";
/** In place of the documents' part. */
export const UNREAD = "unread";

/** The settings that can hold a credential. Whoever knows the rest of the policy could try guesses against a hash of one. */
const CREDENTIAL =
  /^(?:audit\.url|(?:audit|vault)\.headers\.[^.]+|chat\.(?:slack|teams|discord|webhook|token))$/;

const URL_WITH_USER = /^https?:\/\/[^/]*@/i;

/** What is left of such a setting: of a URL, the server. */
const publicPart = (value: string): string =>
  /^https?:\/\//i.test(value) && URL.canParse(value) ? new URL(value).origin : "";

function withoutCredentials(source: Source): string {
  return source
    .scalarsUnder(["audit", "vault", "chat"])
    .filter(({ keys, value }) => CREDENTIAL.test(keys.join(".")) || URL_WITH_USER.test(value))
    .reduceRight(
      (text, { value, start, end }) => text.slice(0, start) + publicPart(value) + text.slice(end),
      source.text,
    );
}

/** Git, editors and shells change line ends, and the white space at a file's end. */
const evened = (text: string): string =>
  text
    .replace(/^\ufeff/, "")
    .replace(/\r\n?/g, "\n")
    .trimEnd();

/** Not by node:crypto: every job needs this hash, and to load that would add a tenth to an admission's time. */
const hashOf = (texts: string[]): string =>
  Buffer.from(sha256(Buffer.from(JSON.stringify(texts.map(evened))))).toString("hex", 0, 8);

export function digestOf({ own, files, documents }: Contents): string {
  // A file's name is part of its rules' names. Its folder differs between a checkout and a host.
  const ofFiles = hashOf([
    withoutCredentials(own),
    ...files.flatMap(({ file, text }) => [basename(file), text]),
  ]);
  if (documents?.length === 0) return `${VERSION}:${ofFiles}`;
  return `${VERSION}:${ofFiles}+${documents ? hashOf(documents) : UNREAD}`;
}

/** The part by which hosts are compared. */
export const filesPartOf = (digest: string): string => digest.split("+", 1)[0] ?? "";
