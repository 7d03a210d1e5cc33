import { parseJson } from "../base/json";

/** A token's claims, with no check of its signature. */
export function unverifiedClaims(token: string): unknown {
  return parseJson(Buffer.from(token.split(".")[1] ?? "", "base64url").toString());
}
