import { stringify } from "yaml";
import { join } from "node:path";
import { writeFileSync } from "node:fs";
import { PolicyFile } from "../../src/policy/load";
import { scratch } from "./index";

const path = join(scratch(), "policy.yaml");

export function load(policy) {
  const isText = typeof policy === "string" || Buffer.isBuffer(policy);
  writeFileSync(
    path,
    isText ? policy : stringify({ version: 1, ...policy }, { aliasDuplicateObjects: false }),
  );
  return new PolicyFile(path).validate();
}

export function problemsOf(policy) {
  try {
    load(policy);
    return [];
  } catch (error) {
    return (
      error.problems?.map(({ line, column, message }) => `${line}:${column} ${message}`) ?? [error.message]
    );
  }
}
