import { dig, isFields, parseJson, type Fields } from "../../base/json";
import { keyId } from "../../identity/runner-key";
import type { Browser } from "./browser";
import { nobodysKey } from "./keys/record";
import { SIGNING_KEY_VARIABLE } from "./keys/signing";
import { ACCESSOR_VARIABLE, setupWrites } from "./objects";
import type { Planned } from "./plan";

/** How one object in Vault differs from the plan. Set-up writes exactly these, so `--dry-run` shows all that it does. */
export interface Difference {
  path: string;
  change: "create" | "update" | "remove";
  added: string[];
  removed: string[];
}

const BEFORE_EACH_PATH_OR_COMMENT = /^(?=path |#)/m;

/** `{{identity.entity.aliases.ACCESSOR.metadata.ROLE--environment}}` reads `{{environment}}`. */
function policyLines(text: string, accessor: string): string[] {
  const withoutPem = (block: string): string => {
    const entry = parseJson(block.slice(1));
    return isFields(entry) ? `# ${JSON.stringify({ ...entry, version: undefined, pem: undefined })}` : block;
  };
  return text
    .replaceAll(`{{identity.entity.aliases.${accessor}.metadata.`, "{{")
    .replace(/\{\{[\w-]+--/g, "{{")
    .split(BEFORE_EACH_PATH_OR_COMMENT)
    .map((block) => withoutPem(block).replace(/\s+/g, " ").trim())
    .filter(Boolean);
}

function keyLabel(pem: string): string {
  if (pem === SIGNING_KEY_VARIABLE) return "the new signing key";
  return keyId(pem) === keyId(nobodysKey()) ? "a key that nobody has" : keyId(pem);
}

/** An object as lines that can be compared: one for each path of a policy, and one for each value of a role. */
function linesOf(key: string, value: unknown, accessor: string): string[] {
  if (key === "policy" && typeof value === "string") return policyLines(value, accessor);
  if (isFields(value))
    return Object.entries(value).flatMap(([name, item]) => linesOf(`${key}.${name}`, item, accessor));
  // A claim that is bound to no value refuses every login, and one that is not bound refuses none.
  if (key.startsWith("bound_claims.") && [value].flat().join("") === "")
    return [`${key} = ${JSON.stringify(value)}`];
  if (Array.isArray(value)) return value.flatMap((item) => linesOf(key, item, accessor));
  if (value === undefined || value === null || value === "") return [];
  const text = key.startsWith("bound_") ? String(value) : String(value).trim();
  return [
    `${key} = ${key === "jwt_validation_pubkeys" ? keyLabel(text) : key === "token_policies" ? text.toLowerCase() : text}`,
  ];
}

/** Only OpenBao has this setting of a policy. */
const SLASHES = "allow_slashes_in_identity_templates";

function compare(path: string, now: unknown, wanted: Fields | undefined, accessor: string): Difference[] {
  const keys = Object.keys(wanted ?? { policy: "" }).filter(
    (key) => key !== SLASHES || dig(now, key) !== undefined,
  );
  const [before = [], after = []] = [now, wanted].map((each) =>
    keys.flatMap((key) => linesOf(key, dig(each, key), accessor)),
  );
  const added = after.filter((line) => !before.includes(line));
  const removed = before.filter((line) => !after.includes(line));
  const isSame = added.length + removed.length === 0 && dig(now, "policy") === wanted?.policy;
  const change = !wanted ? "remove" : now ? "update" : "create";
  return change === "update" && isSame ? [] : [{ path, change, added, removed }];
}

/** `browser` is the one that the plan was made with. */
export async function differences(browser: Browser, plan: Planned): Promise<Difference[]> {
  const { accessor } = plan.layout;
  const found = plan.missing.flatMap(([path]) => compare(path, undefined, {}, accessor));
  for (const [path, body] of setupWrites(plan)) {
    const isReadable = accessor !== ACCESSOR_VARIABLE || !path.startsWith("auth/");
    found.push(...compare(path, isReadable ? await browser.read(path) : undefined, body, accessor));
  }
  for (const path of plan.removals)
    found.push(...compare(path, await browser.read(path), undefined, accessor));
  return found;
}
