import { describe, expect, test } from "vitest";
import {
  APP,
  expr,
  map,
  runStep,
  expectAdmitted,
  expectStopped,
  fixture,
  Host,
  inEnvironment,
  jobIn,
  startIssuer,
  workerLog,
} from "../support";
import { finderFor } from "../support/worker-masker.mjs";

const deploy = { workerLog: workerLog("deploy.log") };
const NO_HASH = `sha256:v1:${"0".repeat(64)}`;

describe("environment and job_workflow", () => {
  const host = new Host({
    allow: [
      {
        ...APP,
        environment: "production",
        job_workflow: "acme/shared/.github/workflows/deploy.yml@refs/tags/v*",
      },
    ],
  });

  test("come from the log that the Worker has open, and not from a planted one", async () => {
    expectAdmitted(await host.run(deploy));
    host.write("runner/_diag/Worker_99999999-utc.log", deploy.workerLog);
    expectStopped(await host.run({ workerLog: workerLog() }), /environment production \(it has none\)/);
  });

  test("are unknown under a mask, and the message says what would help", async () => {
    const masked = { workerLog: fixture("worker-logs/masked-word.log") };
    expectStopped(await host.run(masked), /environment: one of the job's secrets masks .* id-token: write/);
    expectStopped(
      await new Host({ deny: [{ name: "no prod", environment: "production" }], allow: [APP] }).run(masked),
      'rule "no prod" cannot be ruled out',
    );
  });

  test("come from the OIDC token where there is one, and it is asked for only when a rule needs them", async () => {
    const issuer = await startIssuer();
    const claims = {
      environment: "production",
      job_workflow_ref: "acme/shared/.github/workflows/deploy.yml@refs/tags/v3",
    };
    expectAdmitted(await new Host({ allow: [APP] }).run({ env: issuer.variables(claims) }));
    expect(issuer.requests).toHaveLength(0);
    expectAdmitted(await host.run({ env: issuer.variables(claims) }));
    expectStopped(
      await host.run({ ...deploy, env: issuer.variables({ ...claims, environment: undefined }) }),
      "it has none",
    );
    expectStopped(
      await host.run({ workerLog: "", env: issuer.variables({ ...claims, run_id: "1" }) }),
      "it is unknown",
    );
  });
});

test("all checks are reported together, and a failure does not fall through to a later rule", async () => {
  const require = {
    image: { digests: [`node@sha256:${"1".repeat(64)}`] },
    script: { hashes: [NO_HASH], otherwise: "warn" },
    actions: { allow: ["acme/*", "./**"] },
    window: { days: ["mon", "tue", "wed", "thu", "fri", "sat", "sun"], zone: "UTC" },
  };
  const host = new Host({
    allow: [
      { ...APP, require },
      { ...APP, name: "later" },
    ],
  });
  const result = await host.run(deploy);
  expectStopped(result, 'it fails the image and actions check of rule "app"');
  for (const text of [
    "postgres:17 is not pinned",
    "redis@sha256:2",
    "docker://alpine:3.20 is not on the list",
    "- sha256:v1:",
    "window   passed",
  ])
    expect(result.log).toContain(text);
  expect(host.audit()[0].checks.map(({ check, findings }) => [check, findings.length])).toEqual([
    ["image", 3],
    ["script", 2],
    ["actions", 1],
    ["window", 0],
  ]);
  expect((await host.cli(["explain", "audit.jsonl"])).stdout).toContain("postgres:17 is not pinned");
});

test("the line that a failure prints, and that `hash` gives, admits that job and no other", async () => {
  const policy = (hash, otherwise?) => ({
    allow: [{ ...APP, require: { script: { hashes: [hash], otherwise } } }],
  });
  const host = new Host(policy(NO_HASH, "warn"));
  const warned = await host.run(deploy);
  expectAdmitted(warned);
  const [line, hash] = /- (sha256:\S+)\n/.exec(warned.log);
  for (const file of [
    host.auditFile,
    host.write("Worker.log", deploy.workerLog),
    host.write("job.txt", warned.log),
  ]) {
    expect(await host.cli(["hash", file])).toMatchObject({ status: 0, stdout: line });
  }
  expect((await host.cli(["hash", "-"], { input: JSON.stringify(host.audit()[0]) })).stdout).toBe(line);
  host.setPolicy(policy(hash));
  expectAdmitted(await host.run(deploy));
  expectStopped(await host.run({ workerLog: inEnvironment("production") }), "is not on the list");
  expectStopped(await host.run({ workerLog: "" }), "what the job executes is unknown");
  expect(await host.cli(["hash", "audit.jsonl"])).toMatchObject({ status: 1, stdout: "" });
});

test("steps that a mask hides do not run under the hash of the job without them", async () => {
  const named = (name, script) => runStep(script, { name, id: "last" });
  const logOf = (...steps) => ({ workerLog: workerLog("plain.log", (message) => (message.steps = steps)) });
  const approved = logOf(runStep("make"), named("test", "make check"));
  const host = new Host();
  const hash = (await host.cli(["hash", "-"], { input: approved.workerLog })).stdout.slice(2).trim();
  host.setPolicy({ allow: [{ ...APP, require: { script: { hashes: [hash] } } }] });
  expectAdmitted(await host.run(approved));
  const inserted = [named("x-ghcr-signature=1", "true"), runStep("./evil", { id: "evil" })];
  expectStopped(
    await host.run(logOf(runStep("make"), ...inserted, named("build & test", "make check"))),
    "steps may be hidden: in step 2",
  );
});

test("a step that GitHub masks is named in the refusal, in words that its masks leave alone", async () => {
  const host = new Host({
    allow: [
      {
        ...APP,
        environment: "staging",
        require: { actions: { allow: "acme/*" }, script: { hashes: [NO_HASH] } },
      },
    ],
  });
  const result = await host.run({ workerLog: fixture("worker-logs/github-masks-quote.log") });
  expectStopped(result, "it fails the script check");
  expect(result.log).toContain(
    "what the job executes is unknown: in step 2, GitHub seems to mask 'Bearer' and the word after it. Move that text into a file of the repository",
  );
  expect(finderFor(jobIn("plain.log"))(result.log)).toEqual([]);
});

describe.runIf(process.platform === "linux")("the jobguard command is put on the path", () => {
  const steps = [{ name: "which", run: 'echo "first on the path: ${PATH%%:*}"' }];
  const run = async (mode, edit) =>
    (await new Host({ mode, allow: [APP] }).run({ steps, workerLog: workerLog("plain.log", edit) })).log;
  const container = (value) => (message) => (message.jobContainer = value);

  test.each([
    ["an image", container("opensuse/leap")],
    ["settings that are masked", container(map({ image: "a", env: map({ URL: "https://a:b@c" }) }))],
    ["an expression that cannot be resolved", container(expr("fromJSON(inputs.c)"))],
  ])("not for a job with a container: %s", async (_, edit) => {
    for (const mode of ["enforce", "audit"])
      expect(await run(mode, edit)).toMatch(/first on the path: (?!.*hook\/bin)/);
  });

  test.each([
    ["no container", () => {}],
    ["only services", (message) => (message.jobServiceContainers = map({ db: "postgres" }))],
    ["an empty container", container("")],
  ])("for a job with %s", async (_, edit) => {
    expect(await run("enforce", edit)).toMatch(/first on the path: .*hook\/bin/);
  });
});
