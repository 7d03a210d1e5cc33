import { Fault } from "../../base/fault";
import { dig, digText, isFields, type Fields } from "../../base/json";
import { inertJson, shellQuote } from "../../base/text";
import { keyId } from "../../identity/runner-key";
import { expectOk, refusedAsRepeat, type Session } from "../../stores/vault/client";
import { ADMIN, type Browser } from "./browser";
import { ACCESSOR_VARIABLE, setupWrites, type Write } from "./objects";
import type { Planned } from "./plan";

// Three things to do with a plan: carry it out, show how it differs from Vault, or print it as a script.

const writesWith = (plan: Planned, accessor: string): Write[] =>
  setupWrites({ ...plan, layout: { ...plan.layout, accessor } });

/** Gives the paths that it wrote. */
export async function applySetup(session: Session, plan: Planned): Promise<string[]> {
  for (const path of plan.missing) {
    const kind = path.startsWith("sys/auth") ? { type: "jwt" } : { type: "kv", options: { version: "2" } };
    const answer = await session("POST", path, kind);
    const isEnabled = refusedAsRepeat(answer) && answer.reason.includes("already in use");
    if (!isEnabled) expectOk(answer, `enable ${path}`, "store", ADMIN);
  }
  const accessor = digText((await session("GET", "sys/auth")).body, "data", `${plan.authMount}/`, "accessor");
  if (!accessor)
    throw new Fault("store", `Vault does not list the mount ${plan.authMount}`, "Run this again.");
  const writes = writesWith(plan, accessor);
  for (const [path, body] of writes)
    expectOk(await session("POST", path, body), `write ${path}`, "store", ADMIN);
  for (const path of plan.removals) expectOk(await session("DELETE", path), `remove ${path}`, "store", ADMIN);
  return [...plan.missing, ...writes.map(([path]) => path)];
}

export interface Difference {
  path: string;
  change: "create" | "update" | "remove";
  added: string[];
  removed: string[];
}

const BEFORE_EACH_PATH = /^(?=path )/m;
/** Without this, `{{identity.entity.aliases.ACCESSOR.metadata.ROLE--environment}}` reads `{{environment}}`. */
const TEMPLATE_PREFIX = /identity\.entity\.aliases\.[^.]+\.metadata\.(?:[\w-]+--)?/g;

/** An object as lines that can be compared: one for each path of a policy, and one for each value of a role. */
function linesOf(key: string, value: unknown): string[] {
  if (key === "policy" && typeof value === "string")
    return value
      .split(BEFORE_EACH_PATH)
      .map((block) => block.replace(/\s+/g, " ").replace(TEMPLATE_PREFIX, "").trim())
      .filter((line) => line.startsWith("path "));
  if (isFields(value))
    return Object.entries(value).flatMap(([name, item]) => linesOf(`${key}.${name}`, item));
  if (Array.isArray(value)) return value.flatMap((item) => linesOf(key, item));
  if (value === undefined || value === null || value === "") return [];
  const text = String(value).trim();
  return [
    `${key} = ${key === "jwt_validation_pubkeys" ? keyId(text) : key === "token_policies" ? text.toLowerCase() : text}`,
  ];
}

/** Vault does not give these back. */
const WRITE_ONLY = ["allow_slashes_in_identity_templates"];

function compare(path: string, now: unknown, wanted: Fields | undefined): Difference[] {
  const keys = wanted ? Object.keys(wanted).filter((key) => !WRITE_ONLY.includes(key)) : ["policy"];
  const [before = [], after = []] = [now, wanted].map((each) =>
    keys.flatMap((key) => linesOf(key, dig(each, key))),
  );
  const [added, removed] = [
    after.filter((line) => !before.includes(line)),
    before.filter((line) => !after.includes(line)),
  ];
  const change = !wanted ? "remove" : now ? "update" : "create";
  return change === "update" && added.length + removed.length === 0 ? [] : [{ path, change, added, removed }];
}

export async function differences(browser: Browser, plan: Planned): Promise<Difference[]> {
  const accessor = digText(await browser.read("sys/auth"), `${plan.authMount}/`, "accessor");
  const found = plan.missing.flatMap((path) => compare(path, undefined, {}));
  for (const [path, body] of writesWith(plan, accessor ?? ACCESSOR_VARIABLE)) {
    const isReadable = accessor !== undefined || !path.startsWith("auth/");
    found.push(...compare(path, isReadable ? await browser.read(path) : undefined, body));
  }
  for (const path of plan.removals) found.push(...compare(path, await browser.read(path), undefined));
  return found;
}

/** The same as a shell script of `vault` commands. */
export function setupScript(plan: Planned, namespace: string | undefined): string {
  const [auth, kv] = [plan.authMount, plan.layout.kvMount];
  const commands = setupWrites(plan).map(([path, { policy, ...rest }]) => {
    if (typeof policy !== "string")
      return `vault write ${shellQuote(path)} - <<'END'\n${inertJson(JSON.stringify(rest, undefined, 2))}\nEND`;
    const flags = Object.entries(rest)
      .map(([key, value]) => ` ${key}=${String(value)}`)
      .join("");
    return `sed "s/${ACCESSOR_VARIABLE}/$accessor/g" <<'END' | vault write ${shellQuote(path)}${flags} policy=-\n${policy}END`;
  });
  return [
    "set -eu",
    ...(namespace
      ? [`export VAULT_NAMESPACE=${shellQuote(namespace)} BAO_NAMESPACE=${shellQuote(namespace)}`]
      : []),
    ...(plan.missing.includes(`sys/mounts/${kv}`)
      ? [
          // Whoever printed this may not have seen Vault. As in set-up itself, a pool that is in use gets no new engine.
          `if ! vault read sys/mounts/${kv}/tune >/dev/null 2>&1; then\n  if vault list auth/${auth}/role >/dev/null 2>&1; then echo 'Vault has no mount ${kv}, and the pool is in use.' >&2; exit 1; fi\n  vault secrets enable -path=${kv} -version=2 kv\nfi`,
        ]
      : []),
    `vault read sys/auth/${auth}/tune >/dev/null 2>&1 || vault auth enable -path=${auth} jwt`,
    `accessor=$(vault read -field=accessor sys/auth/${auth})`,
    ...commands,
    ...plan.removals.map((path) => `vault delete ${shellQuote(path)}`),
  ].join("\n\n");
}
