import { randomUUID } from "node:crypto";
import { parseJson, type Fields } from "../base/json";
import type { Claims } from "./claims";

export const ISSUER = "jobguard";
const LIFETIME = 60;
const BACKDATING = 30;

/** What the pool's key signs, whether that is on the host or in Vault. */
export function jwtPayload(claims: Claims, audience: string, now: Date): Fields {
  const seconds = Math.floor(now.getTime() / 1000);
  const start = seconds - BACKDATING;
  return {
    ...claims,
    iss: ISSUER,
    aud: audience,
    jti: randomUUID(),
    iat: start,
    nbf: start,
    exp: seconds + LIFETIME,
  };
}

/** A token's claims, with no check of its signature. */
export function unverifiedClaims(token: string): unknown {
  return parseJson(Buffer.from(token.split(".")[1] ?? "", "base64url").toString());
}
