import { readText } from "../../base/files";
import { digText, isFields, type Fields } from "../../base/json";
import { ISSUER } from "../../identity/runner-key";
import type { KeyPlan } from "./keys/plan";
import { nobodysKey } from "./keys/record";

export const GITHUB_ISSUER = "https://token.actions.githubusercontent.com";

export interface IssuerOptions {
  oidc?: boolean;
  issuer?: string;
  ownerId?: string[];
  issuerCa?: string;
}

/** The login mount's source of keys. */
export type Trust = { keys: KeyPlan } | { issuer: string; ca?: string; owners?: string[] };

/** `config` is what the mount has now, if anything. */
export function issuerTrust(options: IssuerOptions, config: unknown): Trust {
  return {
    issuer: options.issuer ?? digText(config, "oidc_discovery_url") ?? GITHUB_ISSUER,
    ca: options.issuerCa
      ? readText(options.issuerCa, "the CA", "usage")
      : digText(config, "oidc_discovery_ca_pem"),
    owners: options.ownerId,
  };
}

/** The first is no setting, and Vault keeps the second by itself. */
const NOT_TO_REPEAT = ["status", "namespace_in_state"];

const isSet = (value: unknown): boolean =>
  Array.isArray(value) || isFields(value) ? Object.keys(value).length > 0 : Boolean(value);

/** A write replaces the whole configuration, so it repeats what the admin has set, such as `jwt_supported_algs`. */
export function configFor(trust: Trust, now: Fields = {}): Fields {
  const kept = Object.entries(now).filter(([key, value]) => isSet(value) && !NOT_TO_REPEAT.includes(key));
  if ("issuer" in trust) {
    const { issuer, ca } = trust;
    return {
      ...Object.fromEntries(kept),
      oidc_discovery_url: issuer,
      oidc_discovery_ca_pem: ca,
      bound_issuer: issuer,
    };
  }
  const pems = [...trust.keys.after.values()];
  return {
    ...Object.fromEntries(kept),
    jwt_validation_pubkeys: pems.length > 0 ? pems : [nobodysKey()],
    bound_issuer: ISSUER,
  };
}
