import { Fault } from "../../base/fault";
import { dig, digList, digText, isFields } from "../../base/json";
import { expiryOf } from "../../checks/approval";
import { ISSUER } from "../../identity/runner-key";
import type { Policy } from "../../policy/policy";
import { methodOf, signsClaims } from "../../stores/vault/applicant";
import { encodePath, type Session } from "../../stores/vault/client";
import { GUARD_ROLE } from "../../stores/vault/grant";
import { listFolder, listUnder } from "../../stores/vault/list";
import { authMount } from "../../stores/vault/login";
import { kvMountOf } from "../../stores/vault/store";
import { Browser } from "./browser";
import { expectOwnMount, isSetupsName, namedRoles, readLoginMount, type LoginMount } from "./login-mount";
import { ownerIn } from "./marks";
import { expectDone, send } from "./refusals";

// There can be hundreds of thousands of each kind. So no answer about one of them is kept, and no list is spread
// into a call's arguments.

export interface Leftovers {
  /** These three are the API paths of what may go. */
  runKeys: string[];
  approvals: string[];
  entities: string[];
  warnings: string[];
}

/** A folder of `runs/REPOSITORY_ID/RUN_ID/key` */
const ID_FOLDER = /^\d+\/$/;
/** Captures the code that ends an approval's path, with or without `end-`: its expiry, a dash and 20 hex digits. */
const APPROVAL_CODE = /\/(?:end-)?(\d+-[0-9a-f]{20})$/;
/** The name that Vault gives an entity which a login made, such as `entity_1a2b3c4d`. */
const GENERATED_NAME = /^entity_[0-9a-f-]+(?:\.\w+)?$/;
const AT_ONCE = 16;

/** As `flatMap`, a few items at a time. After a failure it starts no more, and waits for those that it has started. */
async function fromEach<T, R>(items: T[], work: (item: T) => Promise<R[]>): Promise<R[]> {
  const [results, failures]: [R[][], unknown[]] = [[], []];
  const queue = items.entries();
  const worker = async (): Promise<void> => {
    for (const [index, item] of queue) {
      if (failures.length > 0) return;
      results[index] = await work(item).catch((error: unknown) => (failures.push(error), []));
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, worker));
  if (failures.length > 0) throw failures[0];
  return results.flat();
}

/** With a browser of its own, which does not outlive the answer. */
const readOnce = (session: Session, path: string): Promise<unknown> => new Browser(session).read(path);

const madeBefore = (about: unknown, key: string, cutoff: number): boolean =>
  Date.parse(digText(about, key) ?? "") < cutoff;

async function oldRunKeys(session: Session, base: string, cutoff: number): Promise<string[]> {
  const idsIn = async (folder: string, top = false): Promise<string[]> =>
    (await listFolder(session, folder, top)).flatMap((name) => (ID_FOLDER.test(name) ? folder + name : []));
  const runs = await fromEach(await idsIn(`${base}/runs/`, true), idsIn);
  return fromEach(runs, async (run) =>
    madeBefore(await readOnce(session, encodePath(`${run}key`)), "created_time", cutoff) ? [`${run}key`] : [],
  );
}

async function oldApprovals(session: Session, base: string, pool: string, cutoff: number): Promise<string[]> {
  return (await listUnder(session, base, `approvals/${pool}/`))
    .filter((path) => expiryOf(APPROVAL_CODE.exec(path)?.[1] ?? "never") < cutoff)
    .map((path) => `${base}/${path}`);
}

/** The mount, or else why the entities on it need not be the pool's. */
async function mountIfOwn(browser: Browser, policy: Policy, path: string): Promise<LoginMount | string> {
  try {
    const mount = await readLoginMount(browser, path);
    const isOidc = path !== authMount(policy) || !signsClaims(policy);
    await expectOwnMount(browser, mount, policy, isOidc);
    // The roles for GitHub's tokens name no pool, so a company's own mount for those could have anyone's.
    const isMarked = ownerIn(digText(await browser.read("sys/auth"), `${path}/`, "description"));
    const isOurs =
      isMarked || digText(mount.config, "bound_issuer") === ISSUER || path.startsWith("jobguard-");
    return isOurs ? mount : `auth/${path} is not marked as this pool's`;
  } catch (error) {
    if (error instanceof Fault && error.code === "policy") return error.message.replace(/, so nothing.*/, "");
    throw error;
  }
}

/** The mounts at which the pool's jobs log in. With `transit`, its hosts log in at another, which is not among them. */
async function loginMounts(browser: Browser, policy: Policy): Promise<(LoginMount | string)[]> {
  if (!signsClaims(policy) && methodOf(policy) !== "oidc") return [];
  const enabled = await browser.read("sys/auth");
  const paths = [authMount(policy), `${authMount(policy)}-oidc`].filter((path) => dig(enabled, `${path}/`));
  return Promise.all(paths.map((path) => mountIfOwn(browser, policy, path)));
}

/** Whether a job of this pool made the alias. The guard's own would be back with the next job, and be counted twice. */
function isJobs(alias: unknown, mounts: LoginMount[], policy: Policy, named: string[]): boolean {
  const mount = mounts.find(({ accessor }) => accessor === digText(alias, "mount_accessor"));
  const role = digText(alias, "metadata", "role") ?? "";
  return (
    mount !== undefined &&
    role !== GUARD_ROLE &&
    (named.includes(role) || (isSetupsName(role) && !mount.others.includes(role))) &&
    (digText(alias, "metadata", "pool") ?? policy.pool) === policy.pool
  );
}

/** As a login made it: whoever named it, merged it or gave it rights wants it kept. */
const isUntouched = (entity: unknown): boolean =>
  GENERATED_NAME.test(digText(entity, "name") ?? "") &&
  digList(entity, "aliases").length === 1 &&
  ["policies", "direct_group_ids"].every((key) => digList(entity, key).length === 0) &&
  Object.keys(dig(entity, "metadata") ?? {}).length === 0 &&
  dig(entity, "disabled") !== true;

/** A token stops working when its entity goes, and a running job may hold one. */
async function entitiesInUse(session: Session, mounts: LoginMount[]): Promise<Set<string>> {
  const list = (path: string): Promise<string[]> => new Browser(session).list(path);
  const leases = await fromEach(mounts, ({ path }) => list(`sys/leases/lookup/auth/${path}/login/`));
  if (leases.length === 0) return new Set();
  const lookUp = "auth/token/lookup-accessor";
  const entityOf = async (accessor: string): Promise<string[]> => {
    const answer = await session("POST", lookUp, { accessor });
    // The token may have ended since it was listed.
    if (/invalid accessor|bad token/.test(answer.reason)) return [];
    return [digText(expectDone(answer, "POST", lookUp).body, "data", "entity_id") ?? []].flat();
  };
  return new Set(await fromEach(await list("auth/token/accessors"), entityOf));
}

async function jobsEntities(session: Session, policy: Policy, mounts: LoginMount[]): Promise<string[]> {
  const aliases = dig(await readOnce(session, "identity/entity-alias/id?list=true"), "key_info");
  const named = namedRoles(policy);
  return Object.values(isFields(aliases) ? aliases : {})
    .filter((alias) => isJobs(alias, mounts, policy, named))
    .flatMap((alias) => digText(alias, "canonical_id") ?? []);
}

async function oldEntities(
  session: Session,
  policy: Policy,
  mounts: LoginMount[],
  cutoff: number,
): Promise<string[]> {
  const pathOf = (id: string): string => `identity/entity/id/${id}`;
  // Vault's list has no dates, so each entity is read.
  const old = await fromEach(await jobsEntities(session, policy, mounts), async (id) => {
    const entity = await readOnce(session, pathOf(id));
    return isUntouched(entity) && madeBefore(entity, "creation_time", cutoff) ? [id] : [];
  });
  const inUse = old.length > 0 ? await entitiesInUse(session, mounts) : new Set();
  return old.filter((id) => !inUse.has(id)).map(pathOf);
}

/** What jobguard left in Vault before the cutoff. */
export async function findLeftovers(session: Session, policy: Policy, cutoff: number): Promise<Leftovers> {
  const browser = new Browser(session);
  const kvMount = kvMountOf(policy.vault);
  const base = (await browser.mountOf(`${kvMount}/x`))?.kv === "2" && `${kvMount}/metadata`;
  const found = await loginMounts(browser, policy);
  const mounts = found.filter((each) => typeof each !== "string");
  return {
    runKeys: base ? await oldRunKeys(session, base, cutoff) : [],
    approvals: base ? await oldApprovals(session, base, policy.pool ?? "default", cutoff) : [],
    entities: mounts.length > 0 ? await oldEntities(session, policy, mounts, cutoff) : [],
    warnings: found.flatMap((each) => (typeof each === "string" ? `${each}, so its entities stay` : [])),
  };
}

/** Reports each path as it goes, so that a run which stops halfway has said what it did. */
export async function removeAll(
  session: Session,
  paths: string[],
  onRemoved: (path: string) => void,
): Promise<void> {
  await fromEach(paths, async (path) => {
    await send(session, "DELETE", encodePath(path));
    onRemoved(path);
    return [];
  });
}
