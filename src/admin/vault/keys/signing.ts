import { Fault } from "../../../base/fault";
import { dig, digText, isFields } from "../../../base/json";
import { hcl } from "../../../stores/vault/layout";
import { SIGNING_KEY, signPath, signPolicy, transitMount } from "../../../stores/vault/signing-key";
import type { Browser } from "../browser";
import { marked, markOf, ownerIn, POLICIES, type Write } from "../marks";
import { namedKey, type NamedKey } from "./files";

// The admin's side of the `transit` login.

export const KEY_TYPE = "ecdsa-p256";

export const signingKeyPath = (pool: string): string => `${transitMount(pool)}/keys/${SIGNING_KEY}`;

/** Stands for the public half of the signing key until that exists. */
export const SIGNING_KEY_VARIABLE = "@SIGNING_KEY@";

export interface SigningKey {
  /** The engine and the key, where Vault lacks them. */
  missing: Write[];
  /** Oldest first. */
  versions: (NamedKey & { made?: string })[];
}

function whyUnfit(key: unknown): string | undefined {
  if (digText(key, "type") !== KEY_TYPE) return `is not of the type ${KEY_TYPE}`;
  if (dig(key, "exportable") || dig(key, "allow_plaintext_backup")) return "can be taken out of Vault";
  return dig(key, "auto_rotate_period")
    ? "rotates by itself, which would refuse jobs. Set its auto_rotate_period to 0, and use --rotate"
    : undefined;
}

/** The pool's Transit engine, if Vault has it. */
export async function engineOf(browser: Browser, pool: string): Promise<string | undefined> {
  const type = digText(await browser.read("sys/mounts"), `${transitMount(pool)}/`, "type");
  return type === "transit" ? transitMount(pool) : undefined;
}

export async function readSigningKey(browser: Browser, pool: string): Promise<SigningKey> {
  const [mount, path] = [transitMount(pool), signingKeyPath(pool)];
  const engine = dig(await browser.read("sys/mounts"), `${mount}/`);
  const owner = ownerIn(digText(engine, "description"))?.pool ?? pool;
  if (engine && (digText(engine, "type") !== "transit" || owner !== pool))
    throw new Fault(
      "policy",
      `the engine ${mount} is not this pool's Transit engine, so nothing was changed`,
    );
  const key = engine && (await browser.read(path));
  const why = key ? whyUnfit(key) : undefined;
  if (why) throw new Fault("key", `${path} ${why}`);
  const keys = dig(key, "keys");
  // An object's numeric keys come in their order.
  const versions = Object.entries(isFields(keys) ? keys : {}).map(([version, about]) => ({
    ...namedKey(digText(about, "public_key") ?? "", `transit v${version}`),
    made: digText(about, "creation_time"),
  }));
  const missing: Write[] = [];
  if (!engine) missing.push([`sys/mounts/${mount}`, { type: "transit", description: markOf({ pool }) }]);
  if (!key) missing.push([path, { type: KEY_TYPE }]);
  return { missing, versions };
}

/** The hosts' role may have no default policy, and the hook must still be able to end its token. */
export const signingPolicy = (pool: string): Write => [
  POLICIES + signPolicy(pool),
  {
    policy: marked(
      { pool },
      hcl([
        [signPath(pool), ["update"]],
        ["auth/token/lookup-self", ["read"]],
        ["auth/token/revoke-self", ["update"]],
      ]),
    ),
  },
];
