import { dig, digList, digText, isFields } from "../../base/json";
import { expiryOf } from "../../checks/approval";
import { ISSUER } from "../../identity/runner-key";
import type { Settings } from "../../policy/policy";
import { methodOf } from "../../stores/vault/applicant";
import { encodePath, expectOk, type Session } from "../../stores/vault/client";
import { GUARD_ROLE } from "../../stores/vault/grant";
import { listUnder } from "../../stores/vault/list";
import { authMount } from "../../stores/vault/login";
import { kvMountOf } from "../../stores/vault/store";
import { ADMIN, Browser } from "./browser";

/** The API paths of what may go. */
export interface Leftovers {
  runKeys: string[];
  approvals: string[];
  entities: string[];
}

/** `runs/REPOSITORY_ID/RUN_ID/key` */
const RUN_KEY = /^runs\/\d+\/\d+\/key$/;
/** Captures the code that ends an approval's path, with or without `end-`: its expiry, a dash and 20 hex digits. */
const APPROVAL_CODE = /\/(?:end-)?(\d+-[0-9a-f]{20})$/;
/** The name that Vault gives an entity which a login made, such as `entity_1a2b3c4d`. */
const GENERATED_NAME = /^entity_[0-9a-f-]+(?:\.\w+)?$/;
const AT_ONCE = 16;

async function inBatches<T, R>(items: T[], work: (item: T) => Promise<R>): Promise<R[]> {
  const results: R[] = [];
  for (let start = 0; start < items.length; start += AT_ONCE)
    results.push(...(await Promise.all(items.slice(start, start + AT_ONCE).map(work))));
  return results;
}

const madeBefore = (about: unknown, key: string, cutoff: number): boolean =>
  Date.parse(digText(about, key) ?? "") < cutoff;

async function oldSecrets(
  session: Session,
  settings: Settings,
  cutoff: number,
): Promise<Omit<Leftovers, "entities">> {
  const browser = new Browser(session);
  const kvMount = kvMountOf(settings.vault);
  if ((await browser.mountOf(`${kvMount}/x`))?.kv !== "2") return { runKeys: [], approvals: [] };
  const base = `${kvMount}/metadata`;
  const keys = (await listUnder(session, base, "runs/")).filter((path) => RUN_KEY.test(path));
  const dated = await inBatches(keys, async (path) =>
    madeBefore(await browser.read(`${base}/${path}`), "created_time", cutoff) ? [`${base}/${path}`] : [],
  );
  const codes = await listUnder(session, base, `approvals/${settings.pool ?? "default"}/`);
  const expired = codes.filter((path) => expiryOf(APPROVAL_CODE.exec(path)?.[1] ?? "never") < cutoff);
  return { runKeys: dated.flat(), approvals: expired.map((path) => `${base}/${path}`) };
}

/** The pool's login mounts that only jobguard uses, by accessor. One that an admin shares with others is not. */
async function ownMounts(browser: Browser, settings: Settings): Promise<Map<string, string>> {
  const mounts = new Map<string, string>();
  if (!["runner-key", "oidc"].includes(methodOf(settings))) return mounts;
  for (const mount of [authMount(settings), `${authMount(settings)}-oidc`]) {
    const accessor = digText(await browser.read("sys/auth"), `${mount}/`, "accessor");
    const issuer = accessor && digText(await browser.read(`auth/${mount}/config`), "bound_issuer");
    if (accessor && (issuer === ISSUER || mount.startsWith("jobguard-"))) mounts.set(accessor, mount);
  }
  return mounts;
}

/** A token stops working when its entity goes, and a running job may hold one. */
async function entitiesInUse(
  session: Session,
  browser: Browser,
  mounts: string[],
): Promise<Set<string | undefined>> {
  const leases = await Promise.all(
    mounts.map((mount) => browser.list(`sys/leases/lookup/auth/${mount}/login/`)),
  );
  if (leases.flat().length === 0) return new Set();
  const entityOf = async (accessor: string): Promise<string | undefined> => {
    const answer = await session("POST", "auth/token/lookup-accessor", { accessor });
    // The token may have ended since it was listed.
    if (answer.reason.includes("invalid accessor")) return undefined;
    return digText(expectOk(answer, "look up a token", "store", ADMIN).body, "data", "entity_id");
  };
  return new Set(await inBatches(await browser.list("auth/token/accessors"), entityOf));
}

/** As a login made it: whoever named it, merged it or gave it rights wants it kept. */
const isUntouched = (entity: unknown): boolean =>
  GENERATED_NAME.test(digText(entity, "name") ?? "") &&
  digList(entity, "aliases").length === 1 &&
  ["policies", "direct_group_ids"].every((key) => digList(entity, key).length === 0) &&
  Object.keys(dig(entity, "metadata") ?? {}).length === 0 &&
  dig(entity, "disabled") !== true;

async function oldEntities(session: Session, settings: Settings, cutoff: number): Promise<string[]> {
  const browser = new Browser(session);
  const mounts = await ownMounts(browser, settings);
  const aliases =
    mounts.size > 0 && dig(await browser.read("identity/entity-alias/id?list=true"), "key_info");
  const ids = Object.values(isFields(aliases) ? aliases : {})
    .filter((alias) => mounts.has(digText(alias, "mount_accessor") ?? ""))
    .flatMap((alias) => digText(alias, "canonical_id") ?? []);
  const old = await inBatches(ids, async (id) => {
    const entity = await browser.read(`identity/entity/id/${id}`);
    // The guard's own would be back with the next job, and be counted twice that month.
    const isGuard = digText(digList(entity, "aliases")[0], "metadata", "role") === GUARD_ROLE;
    return isUntouched(entity) && !isGuard && madeBefore(entity, "creation_time", cutoff) ? [id] : [];
  });
  const inUse =
    old.flat().length > 0 ? await entitiesInUse(session, browser, [...mounts.values()]) : new Set();
  return old.flat().flatMap((id) => (inUse.has(id) ? [] : `identity/entity/id/${id}`));
}

/** What jobguard left in Vault before the cutoff. */
export async function findLeftovers(
  session: Session,
  settings: Settings,
  cutoff: number,
): Promise<Leftovers> {
  return {
    ...(await oldSecrets(session, settings, cutoff)),
    entities: await oldEntities(session, settings, cutoff),
  };
}

export async function removeAll(session: Session, paths: string[]): Promise<void> {
  await inBatches(paths, async (path) =>
    expectOk(await session("DELETE", encodePath(path)), `remove ${path}`, "store", ADMIN),
  );
}
