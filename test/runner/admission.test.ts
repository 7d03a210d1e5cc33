import { expect, test } from "vitest";
import { ALL_STEPS, APP, expectRefused, expectServed, startRunner } from "./support";

test("a rule admits its own repository's job, and no other", async () => {
  const runner = await startRunner({ allow: [APP] });
  expectServed(await runner.run(), ALL_STEPS);
  expectRefused(await runner.run({ repository: "acme/other" }), "no rule allows it");
  expect(runner.host.audit().map(({ verdict }) => verdict)).toEqual(["allow", "deny"]);
});
