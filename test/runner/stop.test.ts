import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import {
  ALL_STEPS,
  APP,
  expectRefused,
  expectServed,
  HOOK,
  Host,
  mark,
  RealRunner,
  relay,
  startRunner,
  startVault,
} from "./support";

const OTHER = { repository: "acme/other" };
const completedHook = (host) => ({
  ACTIONS_RUNNER_HOOK_JOB_COMPLETED: host.write("completed.sh", mark("completed")),
});

let vault;
beforeAll(async () => {
  vault = await startVault();
});

test("control: after a hook that only fails, the runner still runs pre, always() and post", async () => {
  const host = new Host();
  const runner = await new RealRunner(host).start({
    hook: host.write("fail.sh", "exit 1"),
    env: completedHook(host),
  });
  expect(await runner.run()).toMatchObject({
    ran: ["pre", "always", "post", "completed"],
    conclusions: ["failed"],
  });
});

// With few cores the Worker is slow to answer the shutdown message, since .NET adds threads one by one.
describe.each([
  ["job-started.sh", 1],
  ["job-started.sh", 2],
  ["job-started.sh", 8],
  ["dist/job-started.js", 1],
  ["dist/job-started.js", 2],
  ["dist/job-started.js", 8],
])("through %s, where .NET sees %i cores", (entry, cores) => {
  let runner;
  beforeAll(async () => {
    const host = await vault.host({ allow: [APP] });
    const env = { DOTNET_PROCESSOR_COUNT: String(cores), ...completedHook(host) };
    runner = await new RealRunner(host).start({ hook: join(HOOK, entry), env });
  });

  test("each refusal runs nothing, keeps its log and ends once, and the next job is served", async () => {
    for (let count = 0; count < 3; count++) {
      const result = await runner.run(OTHER);
      expectRefused(result, "no rule allows it");
      expect(result.annotations.map(({ message }) => message).join()).toContain("jobguard refused this job");
    }
    expectServed(await runner.run(), [...ALL_STEPS, "completed"]);
  });

  test("a run that is cancelled while the hook waits, and then refused, runs nothing", async () => {
    const front = await relay(vault.address, async () => {
      await runner.until(() => runner.workerLog().includes("Cancellation/Shutdown message received"));
    });
    const secrets = { A: "secret/repos/acme/app/missing#key" };
    runner.host.use({ allow: [{ ...APP, secrets }], vault: { address: front.address } });
    const job = runner.send();
    await runner.until(() => front.requests.length > 0);
    job.cancel();
    const result = await job.done;
    expect(result.ran, result.log).toEqual([]);
    expect(result.conclusions).not.toContain("succeeded");
    expect(result.log).toContain("jobguard refused this job");
  });
});

test.each(["job-started.sh", "dist/job-started.js"])(
  "%s stops a job from inside another hook",
  async (entry) => {
    const host = new Host({ allow: [APP] });
    const node = entry.endsWith(".js") ? process.execPath : "";
    const hook = host.write("outer.sh", `${node} ${join(HOOK, entry)} || true\necho outer hook goes on`);
    const runner = await new RealRunner(host).start({ hook });
    const result = await runner.run(OTHER);
    expect(result.ran, result.log).toEqual([]);
    expect(result.log).toContain("no rule allows it");
    expectServed(await runner.run(), ALL_STEPS);
  },
);

test("a refusal leaves the job of another runner on the host alone", async () => {
  const [busy, refusing] = await Promise.all([startRunner({ allow: [APP] }), startRunner({ allow: [APP] })]);
  const wait = `${mark("before")}; until [ -e "$HOME/go" ]; do sleep 0.1; done; ${mark("after")}`;
  const job = busy.send({ steps: [{ run: wait }] });
  await busy.until(() => busy.ran().length > 0);
  expectRefused(await refusing.run(OTHER), "no rule allows it");
  busy.host.write("go", "");
  expectServed(await job.done, ["before", "after"]);
});
