import { resolve } from "node:path";
import { Fault } from "../base/fault";
import type { Settings } from "./policy";
import { settingFile } from "./values";

/** The text of a certificate or key that a setting names. */
export function settingPem(settings: Settings, file: string): string {
  const text = settingFile(settings, file, "the certificate or key", "policy");
  if (!text.includes("-----BEGIN "))
    throw new Fault("policy", `${resolve(settings.folder, file)} is not a PEM file`);
  return text;
}
