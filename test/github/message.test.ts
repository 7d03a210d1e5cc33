import { describe, expect, test } from "vitest";
import { environmentIn, jobWorkflowIn, parseMessage } from "../../src/github/message";
import { planOf } from "../../src/github/plan";
import { fixture, workerLog } from "../support";

const RUN = { id: "9001", attempt: "1" };
const job = { repository: "acme/app", workflow_ref: "acme/app/.github/workflows/build.yml@refs/heads/main" };
const real = (name) => parseMessage(fixture(`worker-logs/${name}`), RUN);
const edited = (edit, name = "deploy.log") => parseMessage(workerLog(name, edit), RUN);
const masked = { unknown: expect.stringContaining("masks") };
const map = (entries) => ({ type: 2, map: Object.entries(entries).map(([key, value]) => ({ key, value })) });
const expr = (text) => ({ type: 3, expr: text });

test("the real Worker's logs", () => {
  const [plain, deploy] = [real("plain.log"), real("deploy.log")];
  expect([environmentIn(plain), jobWorkflowIn(plain, job)]).toEqual([null, job.workflow_ref]);
  expect(planOf(plain)).toMatchObject({ images: [], actions: ["actions/checkout@v4"] });
  expect([environmentIn(deploy), jobWorkflowIn(deploy, job)]).toEqual([
    "production",
    "acme/shared/.github/workflows/deploy.yml@refs/tags/v2",
  ]);
  expect(planOf(deploy)).toMatchObject({
    images: [`node@sha256:${"1".repeat(64)}`, "postgres:17", `redis@sha256:${"2".repeat(64)}`, "alpine:3.20"],
    actions: [`acme/tools@${"b".repeat(40)}`, "./.github/actions/local", "docker://alpine:3.20"],
  });
  expect(planOf(deploy).show()).toMatchObject({
    defaults: [{ run: { shell: "bash" } }],
    jobContainer: { options: "--cpus 2" },
    steps: [
      {},
      {},
      { uses: "docker://alpine:3.20", inputs: { args: "true" } },
      { environment: { TOKEN: "${{ secrets.TOKEN }}" }, inputs: { script: "./deploy.sh" } },
    ],
  });
  expect([real("masked-json.log"), real("masked-word.log")]).toEqual([masked, masked]);
  expect(planOf(parseMessage(fixture("worker-logs/deploy.log").replaceAll("\n", "\r\n"), RUN))).toMatchObject(
    { script: planOf(deploy).script },
  );
});

test("doubt about the log is unknown", () => {
  const log = fixture("worker-logs/deploy.log");
  expect(parseMessage(log, { id: "9002", attempt: "1" }).unknown).toMatch(/not this run's/);
  expect(parseMessage(log, { id: "9001", attempt: "2" }).unknown).toMatch(/not this run's/);
  expect(parseMessage(log.slice(0, 5000), RUN).unknown).toMatch(/not whole/);
  expect(parseMessage(log.slice(log.indexOf("Message received")), RUN).unknown).toMatch(/does not start/);
});

test("a mask in a value hides that fact only", () => {
  const message = edited((fields) => (fields.actionsEnvironment.name = "pro***"));
  expect(environmentIn(message)).toEqual(masked);
  expect(planOf(message).script).toBe(planOf(real("deploy.log")).script);
  expect(environmentIn(edited((fields) => fields.fileTable.push("*".repeat(2_000_000))))).toBe("production");
  expect(
    planOf(edited((fields) => (fields.jobServiceContainers.map[0].key.lit = "db evil"))).images[1],
  ).toHaveProperty("unknown");
  expect(
    planOf(edited((fields) => (fields.steps[3].inputs.map[0].value.lit = "./deploy.sh ***"))).script,
  ).toEqual(masked);
  expect(planOf(edited((fields) => (fields.jobContainer.map[0].key.lit = "***"))).images[0]).toEqual(masked);
  expect(planOf(edited((fields) => (fields.steps[2].reference.type = "***"))).images.at(-1)).toEqual(masked);
});

test("a secret that spans from one string into the container's cannot hide the container", () => {
  const log = workerLog("plain.log").replace(
    '"jobName": "__default",',
    '"jobName": "__default",\n  "jobContainer": "evil",',
  );
  expect(planOf(parseMessage(log, RUN)).images).toEqual(["evil"]);
  for (const span of [/__default",\n.*evil/, /main",\n.*__default",\n.*evil/])
    expect(parseMessage(log.replace(span, "***"), RUN)).toEqual(masked);
});

test("an older server names a called workflow in variables", () => {
  const older = (path, ref) =>
    edited((fields) => {
      delete fields.contextData.job;
      Object.assign(fields.variables, {
        "system.workflowFileFullPath": { value: path },
        "system.workflowFileRef": { value: ref },
      });
    });
  expect(jobWorkflowIn(older("a/b/.github/workflows/c.yml", "refs/tags/v1"), job)).toBe(
    "a/b/.github/workflows/c.yml@refs/tags/v1",
  );
  expect(jobWorkflowIn(older(".github/workflows/c.yml", ""), job)).toBe(
    `acme/app/.github/workflows/c.yml@${"9".repeat(40)}`,
  );
});

describe("images", () => {
  const imagesFor = (container) =>
    planOf(edited((fields) => (fields.jobContainer = container), "plain.log")).images;

  test.each([
    [expr("format('node:{0}', matrix.node)"), "node:24"],
    [map({ image: "a", options: '--cpus 2 --rm -e A=b --health-cmd "redis-cli ping" --user=1 -it' }), "a"],
  ])("%j is %s", (container, image) => expect(imagesFor(container)).toEqual([image]));

  test.each([
    expr("secrets.IMAGE"),
    expr("matrix.absent"),
    expr("matrix.node && 'a' || 'b'"),
    map({ image: expr("env.IMAGE") }),
    { type: 2, map: [{ key: expr("insert"), value: "x" }] },
    map({ image: "a", options: "--rm evil" }),
    map({ image: "a", options: "--cpus 2 evil" }),
    map({ image: "a", options: "--name" }),
    map({ image: "a", options: expr("secrets.OPTIONS") }),
    map({ image: "a", ports: { type: 1, seq: ["80 evil"] } }),
  ])("%j is unknown", (container) => expect(imagesFor(container)).toEqual([{ unknown: expect.any(String) }]));
});

describe("the script hash", () => {
  const { script } = planOf(real("deploy.log"));

  test("version 1 is fixed, since policies hold it", () => {
    expect(script).toMatchInlineSnapshot(
      `"sha256:v1:2b4973ea1666e2f149618c0a7c253e505efbd44888070d44c4aa3e347f241882"`,
    );
  });

  test("is the same on another run, and after an edit elsewhere in the file", () => {
    const log = workerLog("deploy.log", (fields) => {
      for (const step of fields.steps) step.id = crypto.randomUUID();
      Object.assign(fields, { jobId: "other", fileTable: [] });
    });
    expect(planOf(parseMessage(log.replace(/"(line|col|file)": \d+/g, '"$1": 99'), RUN)).script).toBe(script);
  });

  test.each([
    ["a command", (fields) => (fields.steps[3].inputs.map[0].value.lit += " ")],
    ["a literal into an expression", (fields) => (fields.steps[3].inputs.map[0].value = expr("./deploy.sh"))],
    ["the order of steps", (fields) => fields.steps.reverse()],
    ["an action's ref", (fields) => (fields.steps[0].reference.ref = "v1")],
    ["an input", (fields) => (fields.steps[2].inputs.map[0].value.lit = "false")],
    ["a condition", (fields) => (fields.steps[0].condition = "always()")],
    ["continue-on-error", (fields) => (fields.steps[0].continueOnError = { type: 5, bool: true })],
    ["a step's env", (fields) => (fields.steps[3].environment.map[0].value.expr = "secrets.OTHER")],
    ["the job's env", (fields) => (fields.environmentVariables = [map({ BASH_ENV: "x" })])],
    ["the default shell", (fields) => (fields.defaults[0].map[0].value.map[0].value.lit = "python")],
    ["the matrix leg", (fields) => (fields.contextData.matrix = { t: 2, d: [{ k: "os", v: "x" }] })],
    ["container options", (fields) => (fields.jobContainer.map[1].value.lit = "--privileged")],
    ["a service", (fields) => fields.jobServiceContainers.map.pop()],
    ["an output", (fields) => (fields.jobOutputs = map({ leak: expr("secrets.TOKEN") }))],
  ])("changes with %s", (_, edit) => {
    const changed = planOf(edited(edit)).script;
    expect(changed).toMatch(/^sha256:v1:/);
    expect(changed).not.toBe(script);
  });
});
