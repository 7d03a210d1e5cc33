import { existsSync } from "node:fs";
import { Fault } from "../../base/fault";
import { readText } from "../../base/files";
import { digList, digText } from "../../base/json";
import { count } from "../../base/text";
import { credentialPath } from "../../identity/credential";
import { keyId, parseRunnerKey, publicPem, tidyPem } from "../../identity/runner-key";
import type { Policy } from "../../policy/policy";

export const GITHUB_ISSUER = "https://token.actions.githubusercontent.com";

export interface TrustOptions {
  publicKey?: string[];
  retireKey?: string[];
  oidc?: boolean;
  issuer?: string;
  ownerId?: string[];
  issuerCa?: string;
}

/** The login mount's source of keys. */
export type Trust = { keys: string[] } | { issuer: string; ca?: string; owners?: string[] };

function readPublicKey(path: string): string {
  const text = tidyPem(readText(path, "the public key", "key"));
  try {
    return publicPem(text);
  } catch {
    throw new Fault("key", `${path} is not a PEM key`);
  }
}

const trustedBy = (config: unknown): string[] =>
  digList(config, "jwt_validation_pubkeys").map((pem) => publicPem(String(pem)));

/** Keys that Vault has stay, so that a run on one runner does not lock out the others. */
function keysFor(policy: Policy, options: TrustOptions, config: unknown): string[] {
  const own = credentialPath(policy) ?? "";
  const given =
    options.publicKey?.map(readPublicKey) ??
    (existsSync(own) ? [publicPem(parseRunnerKey(readText(own, "the key", "key")).key)] : []);
  const retired = (options.retireKey ?? []).map(readPublicKey);
  if (config && retired.some((key) => !trustedBy(config).includes(key)))
    throw new Fault("key", "Vault does not have the key that --retire-key names");
  const keys = [...new Set([...trustedBy(config), ...given])].filter((key) => !retired.includes(key));
  if (keys.length === 0)
    throw new Fault(
      "key",
      "the pool would have no public key",
      "Run `jobguard keygen`, or give --public-key.",
    );
  return keys;
}

/** `config` is what the mount has now, if anything. */
export function planTrust(
  policy: Policy,
  options: TrustOptions,
  oidc: boolean,
  mount: string,
  config: unknown,
): { trust: Trust; notes: string[] } {
  const [before, issuerBefore] = [trustedBy(config), digText(config, "oidc_discovery_url")];
  const servesOtherMethod = oidc ? before.length > 0 : Boolean(issuerBefore);
  if (servesOtherMethod) {
    throw new Fault(
      "policy",
      `${mount} serves the other login method, and its runners would be locked out`,
      "Set another vault.auth.mount.",
    );
  }
  if (oidc) {
    const issuer = options.issuer ?? issuerBefore ?? GITHUB_ISSUER;
    const ca = options.issuerCa
      ? readText(options.issuerCa, "the CA", "usage")
      : digText(config, "oidc_discovery_ca_pem");
    return { trust: { issuer, ca, owners: options.ownerId }, notes: [`${mount} trusts ${issuer}.`] };
  }
  const keys = keysFor(policy, options, config);
  const notes = [
    ...keys.filter((key) => !before.includes(key)).map((key) => `Added key ${keyId(key)}.`),
    ...before.filter((key) => !keys.includes(key)).map((key) => `Retired key ${keyId(key)}.`),
    `${mount} trusts ${count(keys.length, "key")}.`,
  ];
  return { trust: { keys }, notes };
}
