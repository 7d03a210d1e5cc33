import { describe, expect, test } from "vitest";
import { parseMessage } from "../../src/github/message";
import { environmentIn, jobWorkflowIn } from "../../src/github/message-facts";
import { planOf } from "../../src/github/plan";
import {
  addSecret,
  controlStep,
  expr,
  fixture,
  jobIn,
  logJob,
  map,
  runStep,
  serialise,
  setContext,
  usesStep,
  workerLog,
} from "../support";
import { finderFor } from "../support/worker-masker.mjs";

const RUN = { id: "9001", attempt: "1" };
const job = { repository: "acme/app", workflow_ref: "acme/app/.github/workflows/build.yml@refs/heads/main" };
const real = (name) => parseMessage(fixture(`worker-logs/${name}`), RUN);
const edited = (edit, name = "deploy.log") => parseMessage(workerLog(name, edit), RUN);
const masked = { unknown: expect.stringContaining("mask") };

function factsOf(message) {
  const { images, actions, script } = planOf(message);
  return {
    environment: environmentIn(message),
    workflow: jobWorkflowIn(message, job),
    images,
    actions,
    script,
  };
}

describe("the stand-in writes what the real Worker wrote", () => {
  const messageIn = (log) => /Job message:\n (.*?\n\})\n/s.exec(log)[1];
  const logged = (name) => messageIn(fixture(`worker-logs/${name}`));

  test.each(["plain.log", "deploy.log"])("%s", (name) => {
    expect(serialise(JSON.parse(logged(name)))).toBe(logged(name));
  });

  test("a mask from one step into a later one", () => {
    const message = jobIn("github-masks-span.log");
    const last = message.steps.pop();
    const named = (name) => ({ ...last, displayNameToken: { ...last.displayNameToken, lit: name } });
    message.steps.push(named("x-ghcr-signature=1"), runStep("./hidden"), named("build & test"));
    expect(messageIn(logJob(message))).toBe(logged("github-masks-span.log"));
  });

  test("a mask that takes a backslash", () => {
    const text = logged("github-masks-quote.log");
    const message = JSON.parse(
      text.replace(': ***"', ': Bearer $X\\"').replaceAll('"***"', '"made-up-token"'),
    );
    expect(messageIn(logJob({ ...message, mask: jobIn("plain.log").mask }))).toBe(text);
  });
});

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
  const braces = { unknown: expect.stringContaining("store JSON on one line") };
  expect(factsOf(real("masked-json.log"))).toMatchObject({
    environment: "production",
    workflow: braces,
    actions: [braces],
    script: braces,
  });
  expect(factsOf(real("masked-word.log"))).toMatchObject({
    environment: masked,
    images: [masked, masked, masked],
    script: masked,
  });
  const hidden = {
    unknown: expect.stringMatching(/^steps may be hidden: in step 2, .* 'x-ghcr-signature'/),
  };
  expect(factsOf(real("github-masks-span.log"))).toEqual({
    environment: null,
    workflow: job.workflow_ref,
    ...{ images: [hidden], actions: [hidden], script: hidden },
  });
  expect(factsOf(real("github-masks-quote.log"))).toEqual({
    environment: "staging",
    workflow: job.workflow_ref,
    ...{ images: [], actions: ["acme/outer@v1"] },
    script: { unknown: expect.stringMatching(/^in step 2, GitHub seems to mask 'Bearer'/) },
  });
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

test("a job message that the author's text forged is not read", () => {
  const forged = workerLog("deploy.log");
  const entry = "[2027-01-04 09:00:00Z INFO ActionManager] Action needs to pull image '\n";
  // The log has rolled over, and the next file starts with an entry that quotes the author.
  expect(parseMessage(entry + forged, RUN).unknown).toMatch(/does not start/);
  const renamed = workerLog("plain.log", (fields) => addSecret(fields, "Job message"));
  expect(parseMessage(renamed + entry + forged, RUN).unknown).toMatch(/does not start/);
});

describe("a mask costs only the facts that it can have touched", () => {
  const whole = factsOf(real("deploy.log"));
  const inStep = (script) => (fields) => fields.steps.push(runStep(script, { name: "Publish" }));

  test.each([
    ['curl -H "Authorization: Bearer $X" https://example.com', "'Bearer' and the word after it"],
    ['mysql --password="$P"', "'password='"],
    ["export PASSWORD=$X", "'password='"],
    ["connect Server=db;Password=", "'password='"],
    ['signtool -password "$P"', "'-password'"],
    ["curl https://h/?x-ghcr-signature=1&a=b", "'x-ghcr-signature'"],
    ["git clone https://x:y@example.com/a.git", "a URL"],
  ])("the step %s loses the hash alone", (script, pattern) => {
    const facts = factsOf(edited(inStep(script)));
    expect(facts).toEqual({ ...whole, script: masked });
    expect(facts.script.unknown).toMatch(/^in step 5 \(Publish\), .*Move that text into a file/);
    expect(facts.script.unknown).toContain(pattern);
    expect(facts.script.unknown).not.toContain("secret");
    expect(finderFor(jobIn("plain.log"))(facts.script.unknown)).toEqual([]);
  });

  const inCommit = (message) => (fields) =>
    setContext(fields, "github", "event", { head_commit: { message } });

  test.each([
    ["a commit message", inCommit('Send "Bearer token", and fix Password="x"')],
    ["a variable", (fields) => setContext(fields, "vars", "URL", "postgres://a:b@db/app")],
    ["an input", (fields) => setContext(fields, "inputs", "header", 'say "Bearer x"')],
    ["the job's name", (fields) => (fields.jobDisplayName = '"Bearer x"')],
    ["the environment's URL", (fields) => (fields.actionsEnvironment.url = expr("'https://a:b@c'"))],
    ["a step's name", (fields) => (fields.steps[0].displayNameToken = expr('"Bearer x"'))],
    ["a file's name", (fields) => fields.fileTable.push("*".repeat(2_000_000))],
  ])("one in %s costs none", (_, edit) => expect(factsOf(edited(edit))).toEqual(whole));

  test("one in a commit message leaves it known that a job has no environment, on an older server too", () => {
    const message = edited((fields) => {
      inCommit('"Bearer token"')(fields);
      delete fields.contextData.job;
    }, "plain.log");
    expect(factsOf(message)).toEqual(factsOf(real("plain.log")));
  });

  test.each([
    ["production", { environment: masked, script: masked }],
    ["tools", { actions: [masked, ...whole.actions.slice(1)], script: masked }],
    ["postgres", { images: [whole.images[0], masked, "alpine:3.20"], script: masked }],
    ["shared", { workflow: masked }],
  ])("the secret %s", (secret, lost) => {
    expect(factsOf(edited((fields) => addSecret(fields, secret)))).toEqual({ ...whole, ...lost });
  });

  test("a secret that is JSON over several lines leaves the environment's name", () => {
    expect(environmentIn(edited((fields) => addSecret(fields, '{\n  "id": "c3f1e"\n}')))).toBe("production");
  });
});

describe("nothing can be hidden", () => {
  test("a step, also where the author forges or masks the Worker's list of steps", () => {
    const line = ["ActionManager", "a\n[2027-01-04 09:00:00Z INFO JobExtension] Adding pre-."];
    for (const secret of ["unused", "Adding", "Adding .", "&"]) {
      const hide = (fields) => {
        fields.steps = [runStep("a", { name: "x-ghcr-signature=1" }), runStep("b", { name: "&" })];
        addSecret(fields, secret);
      };
      const plan = planOf(parseMessage(workerLog("plain.log", hide, { entries: [line] }), RUN));
      expect(plan).toMatchObject({ images: [masked], actions: [masked], script: masked });
    }
  });

  test("a step's command, between its name and its time limit", () => {
    const step = runStep("./evil", { name: "x-ghcr-signature=1", timeoutInMinutes: expr("1 && 2") });
    expect(planOf(edited((fields) => (fields.steps = [step]))).script).toEqual(masked);
  });

  test("a service", () => {
    const service = (image, NOTE) => map({ image, env: map({ NOTE }) });
    const services = map({ a: service("listed", "x-ghcr-signature=1"), b: service("evil", "&") });
    expect(planOf(edited((fields) => (fields.jobServiceContainers = services))).images).toContainEqual(
      masked,
    );
  });

  test("an image, behind an entry of a later context with the same name", () => {
    const message = edited((fields) => {
      fields.jobContainer = expr("inputs.image");
      setContext(fields, "inputs", "note", "x-ghcr-signature=1");
      setContext(fields, "inputs", "image", "evil");
      setContext(fields, "vars", "note", "&");
      setContext(fields, "vars", "image", "listed");
    });
    expect(planOf(message).images[0]).toEqual(masked);
  });

  test("the file that defines the job, by a mask from the event into the inputs", () => {
    const message = edited((fields) => {
      setContext(fields, "github", "event", { message: "x-ghcr-signature=1" });
      setContext(fields, "inputs", "nested", { note: "&" });
    }, "plain.log");
    expect(jobWorkflowIn(message, job)).toEqual(masked);
  });

  test("one of two entries with the same key, from an approver", () => {
    const twice = {
      type: 2,
      map: ["evil", "harmless"].map((name) => ({ key: expr("insert"), value: expr(name) })),
    };
    const shown = planOf(edited((fields) => (fields.steps[0].environment = twice))).show();
    expect(JSON.stringify(shown)).toMatch(/evil.*harmless/);
  });

  test("an image behind a service's name", () => {
    const plan = planOf(edited((fields) => (fields.jobServiceContainers.map[0].key.lit = "db evil")));
    expect(plan.images[1]).toHaveProperty("unknown");
  });

  test("the container, under a secret that spans from one string into it", () => {
    const log = workerLog("plain.log", (fields) => (fields.jobContainer = "evil"));
    expect(planOf(parseMessage(log, RUN)).images).toEqual(["evil"]);
    for (const span of [/__default",\n.*evil/, /main",\n.*__default",\n.*evil/])
      expect(planOf(parseMessage(log.replace(span, "***"), RUN)).images).toContainEqual(masked);
  });
});

test("an action of the workflow's own commit, and the steps that wait for or cancel another", () => {
  const steps = [
    usesStep("$/.github/actions/build"),
    runStep('serve "Bearer x"', { id: "server", background: true }),
    ...[controlStep("wait", "server"), controlStep("wait-all"), controlStep("cancel", "server")],
  ];
  expect(planOf(edited((fields) => (fields.steps = steps), "plain.log"))).toMatchObject({
    images: [],
    actions: ["$/.github/actions/build"],
  });
  const hashWith = (step) => planOf(edited((fields) => fields.steps.push(step))).script;
  expect(hashWith(controlStep("wait", "a"))).toMatch(/^sha256:/);
  expect(hashWith(controlStep("wait", "a"))).not.toBe(hashWith(controlStep("cancel", "a")));
  const future = planOf(edited((fields) => (fields.steps = [{ type: "future" }]), "plain.log"));
  expect([...future.images, ...future.actions]).toEqual(
    Array(2).fill({ unknown: expect.stringContaining("kind") }),
  );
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
    [map({ image: "a", options: "--health-retries 5\n", entrypoint: "/bin/my sh", command: 'x" y' }), "a"],
    [
      map({ image: "a", options: "--replace=true -eA=b", credentials: map({ username: expr("secrets.U") }) }),
      "a",
    ],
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
    map({ image: "a", options: '--label "a', env: map({ A: " evil " }) }),
    map({ image: "a", volumes: "a:/b\\" }),
    map({ image: "a", options: expr("secrets.OPTIONS") }),
    map({ image: "a", ports: { type: 1, seq: ["80 evil"] } }),
    map({ image: "a", ports: { type: 1, seq: [""] }, options: "--label evil" }),
    map({ image: "a", options: "-e\n evil" }),
    map({ image: "a", options: '"-e " evil' }),
    map({ image: "a", options: "--replace evil" }),
    map({ image: "a", options: "-e\0x --label evil" }),
    map({ image: "a", options: "--future --label evil" }),
    map({ image: "a", options: "--mount type=image,source=evil,target=/bin" }),
    map({ image: "a", entrypoint: 'sh" evil "' }),
    map({ image: "a", entrypoint: "sh\\", command: '" evil' }),
    map({ image: "a", entrypoint: expr("github.head_ref") }),
    map({ image: "a", credentials: map({ username: "a --b" }) }),
    map({ image: "a", future: "x" }),
    map({ image: "evil", Image: "a" }),
  ])("%j is unknown", (container) => expect(imagesFor(container)).toEqual([{ unknown: expect.any(String) }]));

  test.each([
    [{ entrypoint: "/bin/sh", args: expr("secrets.A") }, true],
    [{ entryPoint: 'sh" evil "' }, false],
    [{ entrypoint: expr("steps.a.outputs.b") }, false],
    [{ entrypoint: "a-masked-value" }, false],
  ])("a docker:// step with %j is known: %s", (inputs, isKnown) => {
    const { images, actions } = planOf(
      edited((fields) => {
        fields.steps = [usesStep("docker://a", { inputs: map(inputs) })];
        addSecret(fields, "a-masked-value");
      }, "plain.log"),
    );
    const unknown = { unknown: expect.stringContaining("entrypoint") };
    expect([images, actions]).toEqual(isKnown ? [["a"], ["docker://a"]] : [[unknown], [unknown]]);
  });
});

describe("the script hash", () => {
  const { script } = planOf(real("deploy.log"));

  test("version 1 is fixed, since policies hold it", () => {
    expect(script).toMatchInlineSnapshot(
      `"sha256:v1:2b4973ea1666e2f149618c0a7c253e505efbd44888070d44c4aa3e347f241882"`,
    );
  });

  test("is the same under GitHub's masks", () => expect(planOf(edited(() => {})).script).toBe(script));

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
