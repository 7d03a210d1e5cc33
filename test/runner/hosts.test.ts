import { existsSync, mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ALL_STEPS, APP, expectRefused, expectServed, FORK, HOOK, Host, mark, RealRunner } from "./support";

const COMPLETED = { ACTIONS_RUNNER_HOOK_JOB_COMPLETED: join(HOOK, "job-completed.sh") };
/** Only the Worker's log tells a job's environment. */
const productionRunner = () => new RealRunner(new Host({ allow: [{ ...APP, environment: "production" }] }));

async function expectGuarded(runner) {
  const served = await runner.run({ environment: "production" });
  expectServed(served, ALL_STEPS);
  expectRefused(await runner.run({ environment: "staging" }), "(it is staging)");
  return served;
}

test.each(["job-started.sh", "dist/job-started.js"])(
  "%s guards a runner whose _diag is a link to a folder of another name",
  async (entry) => {
    const runner = productionRunner();
    mkdirSync(join(runner.host.folder, "runner logs"));
    symlinkSync(join(runner.host.folder, "runner logs"), join(runner.folder, "_diag"));
    await expectGuarded(await runner.start({ hook: join(HOOK, entry) }));
  },
);

test("a runner with GITHUB_ACTIONS_RUNNER_TRACE is guarded", async () => {
  const runner = await productionRunner().start({ env: { GITHUB_ACTIONS_RUNNER_TRACE: "1" } });
  await expectGuarded(runner);
  expect(runner.workerLog()).toMatch(/^\[[^\]]* VERB /m);
});

test("a runner whose newest Node cannot start is guarded on its older one", async () => {
  const runner = productionRunner();
  const broken = "#!/bin/sh\necho 'version GLIBC_2.99 not found' >&2; exit 1";
  runner.host.addNode("node99", runner.host.write("node99", broken, { mode: 0o755 }));
  const { log } = await expectGuarded(await runner.start({ env: COMPLETED }));
  expect(log).toContain(`tries ${runner.folder}/externals/node`);
});

test("a module that NODE_OPTIONS preloads reaches the steps, and not jobguard, whether or not it is there", async () => {
  const host = new Host({ allow: [APP] });
  const env = { ...COMPLETED, NODE_OPTIONS: "--require ./preload.cjs" };
  const runner = await new RealRunner(host).start({ env });
  // In the guard, this would end it with the status that admits a job.
  const preload = host.write(
    "preload.cjs",
    'require("fs").appendFileSync(process.env.RAN, "preload\\n"); process.exit(70);',
  );
  const run = `cp ${preload} .; ${process.execPath} -e 0 || ${mark("step")}`;
  expectServed(await runner.run({ steps: [{ run }] }), ["preload", "step"]);

  expect(existsSync(join(runner.folder, "_work/app/app/preload.cjs"))).toBe(true);
  expectRefused(await runner.run(FORK), "(it is fork)");
});
