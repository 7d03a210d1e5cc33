import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import {
  ALL_STEPS,
  APP,
  expectRefused,
  expectServed,
  FORK,
  Host,
  pullRequest,
  RealRunner,
  startRunner,
} from "./support";

describe("one Listener, job after job", () => {
  const policy = {
    deny: [{ name: "left", actor: "leaver" }],
    allow: [
      { ...APP, name: "publish", workflow: "publish.yml", ref: "refs/tags/v*", event: "push" },
      { ...APP, name: "build", workflow: "build.yml" },
    ],
  };
  const release = { workflow: "publish.yml", ref: "refs/tags/v1.2" };
  let runner;
  beforeAll(async () => {
    runner = await startRunner(policy);
  });

  test("a job that a rule allows runs every step, and is recorded as the runner describes it", async () => {
    const result = await runner.run({ ...release, run: "4711", actor: "mona" });
    expectServed(result, ALL_STEPS);
    expect(result.log).toContain('jobguard admitted this job by rule "publish".');
    expect(runner.host.audit()).toMatchObject([
      {
        verdict: "allow",
        job: {
          ...{ repository: "acme/app", repository_id: "1001", ...release, event: "push", job: "main" },
          ...{ actor: "mona", run_id: "4711", runner: runner.name, ref_protected: "false" },
        },
      },
    ]);
  });

  test.each([
    ["another repository", { ...release, repository: "acme/app2" }, "no rule names this repository"],
    ["a branch that is named as the tag", { ...release, ref: "refs/heads/v1.2" }, "needs ref refs/tags/v*"],
    ["another event", { ...release, event: "workflow_dispatch" }, "needs event push"],
    ["a denied actor", { ...release, actor: "leaver" }, 'rule "left"'],
    ["a fork", FORK, "(it is fork)"],
    [
      "a workflow whose env claims another repository and policy",
      { repository: "acme/app2", env: { GITHUB_REPOSITORY: "acme/app", JOBGUARD_POLICY: "/dev/null" } },
      "no rule names this repository",
    ],
  ])("it refuses %s", async (_, job, cause) => {
    expectRefused(await runner.run(job), cause);
    expect(runner.host.audit().at(-1).verdict).toBe("deny");
  });

  test("a pull request from the repository itself is served after those refusals", async () => {
    expectServed(await runner.run(pullRequest()), ALL_STEPS);
  });

  test("a branch's name is no command to the runner", async () => {
    const ref = "refs/heads/x\r::warning::one\n::add-mask::refused ##[warning]two %0A::warning::three";
    const result = await runner.run({ ...release, ref });
    expectRefused(result, "jobguard refused this job");
    expect(result.annotations.filter(({ level }) => level !== "failure")).toEqual([]);
  });

  test("a broken policy refuses, and audit mode only warns", async () => {
    runner.host.setPolicy("version: 1\nallow: [");
    expectRefused(await runner.run(), "policy.yaml:2");
    runner.host.setPolicy({ ...policy, mode: "audit" });
    const result = await runner.run({ repository: "acme/app2" });
    expectServed(result, ALL_STEPS);
    expect(result.annotations).toMatchObject([
      { level: "warning", message: expect.stringContaining("would refuse this job") },
    ]);
  });
});

test("the runner reads the .env that install writes, and uninstall lets every job run again", async () => {
  const host = new Host({ allow: [APP] });
  const runner = await new RealRunner(host).configure();
  const place = ["--runner-dir", runner.folder, "--prefix", join(host.folder, "opt")];
  expect(await host.cli(["install", ...place, "--policy", host.policyFile])).toMatchObject({ status: 0 });
  await runner.start({ hook: null });
  expectServed(await runner.run(), ALL_STEPS);
  expectRefused(await runner.run({ repository: "acme/other" }), "no rule allows it");

  expect(await host.cli(["uninstall", ...place])).toMatchObject({ status: 0 });
  await runner.stopListener();
  await runner.start({ hook: null });
  expectServed(await runner.run({ repository: "acme/other" }), ALL_STEPS);
});
