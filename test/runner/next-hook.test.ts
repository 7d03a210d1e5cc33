// A hook that the runner had before jobguard may be a gate. No job may get more past it than it did then.
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { ALL_STEPS, APP, expectRefused, expectServed, HOOK, Host, RealRunner, startVault } from "./support";

const SECRET = "made-up-value-4711";
/** Each gate, and the steps that run when the runner starts it itself. */
const GATES: [string, string, string[]][] = [
  ["fails", "exit 3", ["pre", "always", "post"]],
  ["ends its parent", "kill $PPID; sleep 2", []],
  ["kills its parent", "kill -KILL $PPID", []],
];

let vault;
beforeAll(async () => {
  vault = await startVault();
  await vault.put("secret/repos/acme/app/a", { key: SECRET });
});

describe("control: without jobguard", () => {
  let runner;
  beforeAll(async () => {
    const host = new Host();
    runner = await new RealRunner(host).start({ hook: host.write("gate.sh", "") });
  });

  test.each(GATES)("a gate that %s", async (_, script, ran) => {
    runner.host.write("gate.sh", script);
    expect((await runner.run()).ran).toEqual(ran);
  });
});

describe.each(["job-started.sh", "dist/job-started.js"])("behind %s, in audit mode", (entry) => {
  let host, runner;
  const giveSecret = () =>
    host.use({ mode: "audit", allow: [{ ...APP, secrets: { A: "secret/repos/acme/app/a#key" } }] });
  beforeAll(async () => {
    host = await vault.host({ allow: [APP] });
    const env = { JOBGUARD_NEXT_JOB_STARTED: host.write("gate.sh", "") };
    runner = await new RealRunner(host).start({ hook: join(HOOK, entry), env });
  });

  test.each(GATES)("a gate that %s lets the same steps run as before", async (_, script, ran) => {
    host.write("gate.sh", script);
    host.use({ mode: "audit", allow: [APP] });
    const result = await runner.run();
    expect(result.ran, result.log).toEqual(ran);
    expect(result.conclusions).not.toContain("succeeded");
  });

  test.each(GATES)("a gate that %s lets a job with secrets run nothing", async (_, script) => {
    host.write("gate.sh", script);
    giveSecret();
    expectRefused(await runner.run(), "the kept hook");
    expect(host.audit().at(-1)).toMatchObject({ verdict: "deny", secrets: [] });
  });

  test("a gate that passes the job does not see its secret, and the steps have it masked", async () => {
    host.write("gate.sh", 'echo "gate sees <$A$(cat "$GITHUB_ENV")>"');
    giveSecret();
    const result = await runner.run();
    expectServed(result, ALL_STEPS);
    expect(result.log).toMatch(/^gate sees <>$[^]*^ +A: \*\*\*$/m);
    expect(result.log).not.toContain(SECRET);
  });
});
