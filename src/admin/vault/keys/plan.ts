import { Fault } from "../../../base/fault";
import { digList } from "../../../base/json";
import { count } from "../../../base/text";
import type { Browser } from "../browser";
import type { LoginMount } from "../login-mount";
import { Forbidden, ifAllowed } from "../refusals";
import { expectUsable, type NamedKey } from "./files";
import { readRecord, recordPath, trustedBy, type KeyEntry } from "./record";
import { KeyRing, labelOf } from "./ring";
import { SIGNING_KEY_VARIABLE, type SigningKey } from "./signing";
import type { KeyWishes } from "./wishes";

export interface KeyPlan {
  /** What the mount trusts now, and what it is to trust, by id. */
  before: Map<string, string>;
  after: Map<string, string>;
  /** With the transit login, the public half of the latest signing key. */
  signing?: string;
  /** The record as it is now, and as it is to be. Neither is known to a token that may not read it. */
  recorded?: KeyEntry[];
  record?: KeyEntry[];
  /** A line for each key that comes or goes. */
  changes: string[];
  notes: string[];
  warnings: string[];
}

const since = (entry: KeyEntry | undefined): string =>
  entry?.retired
    ? `was retired${entry.retired === "unknown" ? "" : ` on ${entry.retired.slice(0, 10)}`}`
    : "was taken off the mount";

/** The folder restores only a key that it took away itself, or the next merge or a revert would restore one that leaked. */
function followFolder(ring: KeyRing, folder: NamedKey[], isNew: boolean): void {
  if (folder.length === 0 && ring.trusted.size > 0)
    throw new Fault(
      "key",
      "the folder of --keys has no key, so nothing was changed",
      `Add the keys that hosts still use, or retire ${[...ring.trusted.keys()].join(", ")} with --retire-key.`,
    );
  for (const key of folder) {
    const entry = ring.record.get(key.id);
    // A mount that is enabled anew has lost all its keys, and not only that one.
    if (ring.wasDropped(key.id) && !entry?.byFolder && (entry?.retired || !isNew))
      throw new Fault(
        "key",
        `the key ${labelOf(key)} ${since(entry)} and is still in the folder, so nothing was changed`,
        "Delete its file. To trust it again, name it with --public-key.",
      );
    ring.add(key, true);
  }
  for (const id of [...ring.trusted.keys()]) if (!folder.some((key) => key.id === id)) ring.retire(id, true);
}

/** Only the latest version is trusted, so that a rotation ends every JWT that was signed ahead. */
function withSigningKey(ring: KeyRing, { versions }: SigningKey, warnings: string[]): Map<string, string> {
  const latest = versions.at(-1) ?? { id: "of Transit", pem: SIGNING_KEY_VARIABLE };
  const entry = ring.record.get(latest.id);
  if (!entry?.retired) return new Map([...ring.trusted, [latest.id, latest.pem]]);
  warnings.push(
    `the signing key ${latest.id} ${since(entry)}, so no host can log in with it. --rotate makes a new one`,
  );
  return ring.trusted;
}

function addOwn(ring: KeyRing, own: NamedKey): string[] {
  if (ring.wasDropped(own.id))
    return [
      `this host's key ${own.id} ${since(ring.record.get(own.id))}, so its jobs cannot log in. Delete it and run \`jobguard keygen\`. If it did not leak, --public-key trusts it again`,
    ];
  if (!ring.trusted.has(own.id)) ring.add(own);
  return [];
}

/** A run that stalled can have written its list over a later one. The record still has what that one added. */
function restore(ring: KeyRing, seen: KeyEntry[]): void {
  for (const { id, pem } of ring.record.values())
    if (pem && !seen.some((entry) => entry.id === id && entry.pem)) ring.trusted.set(id, pem);
}

function describe(before: Map<string, string>, after: Map<string, string>, recorded: KeyEntry[]): string[] {
  const retiredOnce = (id: string): string => {
    const entry = recorded.find((each) => each.id === id);
    return entry?.retired ? `, which ${since(entry)}` : "";
  };
  return [
    ...[...after.keys()].filter((id) => !before.has(id)).map((id) => `Added key ${id}${retiredOnce(id)}.`),
    ...[...before.keys()].filter((id) => !after.has(id)).map((id) => `Retired key ${id}.`),
  ];
}

/** The signing key and runner keys are trusted side by side while a pool moves from one login to the other. */
function otherKeys({ trusted }: KeyRing, signs: boolean, engine: string | undefined): string[] {
  const ids = [...trusted.keys()].join(", ");
  if (!ids) return [];
  if (signs)
    return [
      `the mount also trusts ${ids}, which --rotate does not replace. Once no host uses such a key, retire it with --retire-key`,
    ];
  return engine
    ? [
        `the policy no longer uses transit, but whoever has a host's identity can still sign at ${engine}. Once no host needs that, retire the signing key that \`jobguard vault keys\` lists, and disable the engine`,
      ]
    : [];
}

/** `seen` is the record as this run read it before it lost its turn, if it did. */
export async function planKeys(
  browser: Browser,
  mount: LoginMount,
  wishes: KeyWishes,
  { signing, unusedEngine }: { signing?: SigningKey; unusedEngine?: string },
  seen?: KeyEntry[],
): Promise<KeyPlan> {
  // A file that holds a version of the signing key must not undo a rotation.
  const isRunners = ({ id }: NamedKey): boolean => !signing?.versions.some((version) => version.id === id);
  const [named, folder] = [wishes.named.filter(isRunners), wishes.folder?.filter(isRunners)];
  const { own, retire } = wishes;
  const before = trustedBy(mount.config);
  const found = await ifAllowed(readRecord(browser, mount.path));
  const recorded = found instanceof Forbidden ? undefined : found;
  const ring = new KeyRing(
    before,
    recorded ?? [],
    browser.isBlind || wishes.isUndated ? undefined : new Date().toISOString(),
  );
  const warnings: string[] = [];
  if (found instanceof Forbidden) {
    const unnamed = [...(folder ?? []), ...(own ? [own] : [])].find(({ id }) => !before.has(id));
    if (unnamed && mount.config)
      throw new Fault(
        "key",
        `the key ${labelOf(unnamed)} may be a retired one: ${found.message}`,
        `Name the key with --public-key. ${found.hint}`,
      );
    warnings.push(
      `your token needs ["read"] on ${recordPath(mount.path)} for the record of keys, so no key's name or retirement is recorded`,
    );
  }

  if (seen) restore(ring, seen);
  // Transit has its own record of the signing key.
  for (const { id } of signing?.versions ?? []) ring.trusted.delete(id);
  if (folder) followFolder(ring, folder, !mount.config);
  for (const key of named) ring.add(key);
  if (own) warnings.push(...addOwn(ring, own));
  for (const id of retire) ring.retire(id);
  const after = signing ? withSigningKey(ring, signing, warnings) : ring.trusted;

  warnings.push(...otherKeys(ring, signing !== undefined, unusedEngine));

  const given = [...named, ...(folder ?? []), ...(own ? [own] : []), ...(signing?.versions.slice(-1) ?? [])];
  const added = given.filter(({ id }) => after.has(id) && !before.has(id));
  expectUsable(added, digList(mount.config, "jwt_supported_algs").map(String));
  return {
    before,
    after,
    signing: signing && (signing.versions.at(-1)?.pem ?? SIGNING_KEY_VARIABLE),
    recorded,
    record: recorded && ring.entries(),
    changes: describe(before, after, recorded ?? []),
    notes: [
      `${mount.path} trusts ${after.size > 0 ? count(after.size, "key") : "no key, so no job can log in"}.`,
    ],
    warnings,
  };
}

/** For the first plan only. While a run waits for its turn, another may do the same. */
export function expectPossible(
  { before, after, recorded, warnings }: KeyPlan,
  wishes: KeyWishes,
  isNew: boolean,
): void {
  // One that left in another way can still be retired for good.
  const isLeft = (id: string): boolean =>
    recorded?.some((entry) => entry.id === id && (!entry.retired || entry.byFolder)) ?? false;
  const absent = wishes.retire.find((id) => !before.has(id) && !isLeft(id));
  const entry = recorded?.find(({ id }) => id === absent);
  if (absent && !isNew)
    throw new Fault(
      "key",
      `Vault does not have the key that --retire-key names, ${absent}${entry ? `. It ${since(entry)}` : ""}`,
      "`jobguard vault keys` lists the pool's keys.",
    );
  if (isNew && after.size === 0)
    throw new Fault(
      "key",
      `the pool would have no public key${warnings.map((text) => `: ${text}`).join("")}`,
      warnings.length > 0 ? undefined : "Run `jobguard keygen`, or give --public-key.",
    );
}
