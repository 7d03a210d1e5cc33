import { dig, digList, digText, isFields, parseJson, type Fields } from "../../base/json";
import type { Claims } from "../../identity/claims";
import type { Applicant } from "../../stores/vault/applicant";
import type { Browser } from "./browser";

// Vault says what a token may do, but not what a role may. A trial login would need the pool's key, and leave an
// entity that is billed. So the role and its policies are read, and judged here as Vault judges them.

type PathRule = [pattern: string, capabilities: string[]];

/** HCL's three kinds of comment. Strings are matched too, so that the `#` in `"a#b"` does not start one. */
const STRING_OR_COMMENT = /"(?:[^"\\]|\\.)*"|#.*|\/\/.*|\/\*[^]*?\*\//g;
/** `path "secret/*" {`, with or without an `=`. Captures the path with its quotes. */
const PATH_BLOCK = /\bpath\s*("(?:[^"\\]|\\.)*")\s*=?\s*\{/;
/** `capabilities = ["read", "list"]` */
const CAPABILITIES = /\bcapabilities\s*=\s*\[([^\]]*)\]/;
/** `policy = "write"` */
const LEGACY_POLICY = /\bpolicy\s*=\s*"(\w+)"/;
/** A `+` that is a whole segment, as in `secret/+/npm`, or a final `*`. The `+` of `secret/c++` is plain text. */
const WILDCARD = /(?<=^|\/)\+(?=\/|$)|\*$/;
/** Captures the KEY of `{{identity.entity.aliases.ACCESSOR.metadata.KEY}}`. */
const METADATA_TEMPLATE = /\{\{\s*identity\.entity\.aliases\.[^.]+\.metadata\.([^}\s]+)\s*\}\}/g;
/** What the older `policy = "write"` stands for. */
const LEGACY: Record<string, string[]> = {
  deny: ["deny"],
  read: ["read"],
  write: ["read", "update"],
  sudo: ["read", "update"],
};

/** A policy is HCL or JSON. */
export function parsePolicy(text: string): PathRule[] {
  const json = dig(parseJson(text), "path");
  if (json !== undefined) {
    const entries = [json].flat().flatMap((each) => Object.entries(isFields(each) ? each : {}));
    return entries.map(([pattern, rule]) => [
      pattern,
      [rule]
        .flat()
        .flatMap((each) => [
          ...digList(each, "capabilities").map(String),
          ...(LEGACY[digText(each, "policy") ?? ""] ?? []),
        ]),
    ]);
  }
  const bare = text.replace(STRING_OR_COMMENT, (found) => (found.startsWith('"') ? found : ""));
  const [, ...pieces] = bare.split(PATH_BLOCK);
  return Array.from({ length: pieces.length / 2 }, (_, index) => {
    const body = pieces[2 * index + 1] ?? "";
    const listed = CAPABILITIES.exec(body)?.[1]?.match(/\w+/g) ?? [];
    const legacy = LEGACY[LEGACY_POLICY.exec(body)?.[1] ?? ""] ?? [];
    return [String(parseJson(pieces[2 * index] ?? "")), [...listed, ...legacy]];
  });
}

const literal = (text: string): string => text.replace(/\W/g, "\\$&");

/** `+` is one segment, and a final `*` is anything. */
function covers(pattern: string, path: string): boolean {
  const segments = pattern.replace(/\*$/, "").split("/");
  const source = segments.map((segment) => (segment === "+" ? "[^/]*" : literal(segment))).join("/");
  return new RegExp(`^${source}${pattern.endsWith("*") ? "" : "$"}`).test(path);
}

/**
 * Of the patterns that match, Vault takes one. It prefers, in this order: a later first wildcard, no final `*`,
 * fewer `+` segments, a longer pattern, and the one that sorts last.
 */
function byPriority(a: string, b: string): number {
  const rank = (pattern: string): number[] => [
    WILDCARD.exec(pattern)?.index ?? Number.MAX_SAFE_INTEGER,
    pattern.endsWith("*") ? 0 : 1,
    -pattern.split("/").filter((segment) => segment === "+").length,
    pattern.length,
  ];
  const [first, second] = [rank(a), rank(b)];
  return second.map((value, index) => value - (first[index] ?? 0)).find(Boolean) ?? (a < b ? 1 : -1);
}

export function permits(rules: PathRule[], path: string, capability: string): boolean {
  const plain = rules.map(([pattern, rights]): PathRule => [pattern.replace(/^\//, ""), rights]);
  const [best] = plain
    .map(([pattern]) => pattern)
    .filter((pattern) => covers(pattern, path))
    .sort(byPriority);
  const rights = plain.flatMap(([pattern, each]) => (pattern === best ? each : []));
  return rights.includes(capability) && !rights.includes("deny");
}

/** A path with a template that has no value is dropped. */
function render(rules: PathRule[], metadata: Claims): PathRule[] {
  return rules.flatMap(([pattern, rights]): PathRule[] => {
    const path = pattern.replace(METADATA_TEMPLATE, (template, key: string) => metadata[key] ?? template);
    return path.includes("{{") ? [] : [[path, rights]];
  });
}

/** The first bound claim that the login does not meet. */
function unmetClaim(role: unknown, claims: Claims): string | undefined {
  const isGlob = digText(role, "bound_claims_type") === "glob";
  const meets = (wanted: unknown, value: string | undefined): boolean => {
    const source = isGlob ? String(wanted).split("*").map(literal).join(".*") : literal(String(wanted));
    return value !== undefined && new RegExp(`^${source}$`, "s").test(value);
  };
  const bound = Object.entries((dig(role, "bound_claims") ?? {}) as Fields);
  return bound.find(([claim, wanted]) => ![wanted].flat().some((each) => meets(each, claims[claim])))?.[0];
}

export interface Access {
  path: string;
  capability: string;
}

/** Why a login to this role could not do that, or nothing if it could. `signed` says that the claims are all there is. */
export async function whyForbidden(
  browser: Browser,
  mount: string,
  { role: name, claims, signed }: Applicant & { signed: boolean },
  { path, capability }: Access,
): Promise<string | undefined> {
  const role = await browser.read(`auth/${mount}/role/${name}`);
  if (!role) return `Vault has no role ${name}`;
  const unmet = signed && unmetClaim(role, claims);
  if (unmet) return `the role ${name} does not accept ${unmet} ${claims[unmet] ?? "(none)"}`;
  const mappings = Object.entries((dig(role, "claim_mappings") ?? {}) as Fields);
  const metadata = Object.fromEntries(
    mappings.flatMap(([claim, key]) => (claims[claim] ? [[String(key), claims[claim]]] : [])),
  );
  const names = [
    ...digList(role, "token_policies").map(String),
    ...(dig(role, "token_no_default_policy") ? [] : ["default"]),
  ];
  const texts = await Promise.all(
    names.map(async (each) => digText(await browser.read(`sys/policies/acl/${each}`), "policy") ?? ""),
  );
  return permits(render(texts.flatMap(parsePolicy), metadata), path, capability)
    ? undefined
    : `the role ${name} may not ${capability} it`;
}
