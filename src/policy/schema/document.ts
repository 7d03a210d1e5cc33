import * as v from "valibot";
import { invalid, mapping } from "./basics";
import { ruleEntries } from "./rules";
import { settingEntries } from "./settings";

/** The one source of the validator, the TypeScript types and the JSON Schema. */
export const policyDocument = mapping({ ...ruleEntries, ...settingEntries });

const hostSetting = v.optional(invalid("is a host setting, which an included document cannot change"));

export const includedDocument = mapping({
  ...Object.fromEntries(Object.keys(settingEntries).map((key) => [key, hostSetting])),
  ...ruleEntries,
});

export type RuleDocument = v.InferOutput<v.ObjectSchema<typeof ruleEntries, undefined>>;
