import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { toJsonSchema } from "@valibot/to-json-schema";
import Ajv from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { root } from "../../scripts/tools.mjs";
import { policyDocument } from "../../src/policy/schema/document";
import { jobguard } from "../support";

const schema = {
  title: "jobguard policy",
  ...toJsonSchema(policyDocument, { typeMode: "input", errorMode: "ignore" }),
};
const validate = new Ajv({ strict: false }).compile(schema);
const examples = readdirSync(join(root, "policies"))
  .filter((name) => name.endsWith(".yaml"))
  .map((name) => join(root, "policies", name));

test("policies/policy.schema.json is what the validator generates (npm run schema)", async () => {
  await expect(`${JSON.stringify(schema)}\n`).toMatchFileSnapshot(join(root, "policies/policy.schema.json"));
});

test.each(examples)("%s passes the schema, and check with no warning", async (path) => {
  expect(validate(parse(readFileSync(path, "utf8"), { merge: true })), JSON.stringify(validate.errors)).toBe(
    true,
  );
  const { status, text } = await jobguard(["check", "--strict", path]);
  expect(status, text).toBe(0);
  expect(text).toMatch(/ [1-9] tests, 0 errors, 0 warnings/);
});

test.each([
  {},
  { version: 1, alow: [] },
  { version: 1, mode: "off" },
  { version: 1, allow: [] },
  { version: 1, allow: [{ repository: "a/b", require: { imag: {} } }] },
])("the schema rejects %j", (policy) => expect(validate(policy)).toBe(false));
