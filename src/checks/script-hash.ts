import { createHash } from "node:crypto";
import { isFields } from "../base/json";

/**
 * Version 1: SHA-256 of the platform's name and its description of the job, as JSON with sorted keys. Policies
 * hold these hashes, so any change to either part needs a new version beside this one.
 */
export function scriptHash(platform: string, description: unknown): string {
  const sorted = (_: string, value: unknown): unknown =>
    isFields(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;
  return `sha256:v1:${createHash("sha256")
    .update(JSON.stringify([platform, description], sorted))
    .digest("hex")}`;
}
