import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import {
  ALL_STEPS,
  APP,
  commitOf,
  expectRefused,
  expectServed,
  Host,
  mark,
  RealRunner,
  serve,
  startIssuer,
} from "./support";

/** Docker's client, as far as the runner needs it to start a service. It notes each word of each call. */
const DOCKER = `#!/bin/sh
printf '%s\\n' "$@" | tee -a "$HOME/docker-calls" >>"$HOME/docker-$1"
case "$*" in
  version*) echo "'1.45'" ;;
  create*) echo container ;;
  *status=running*) echo 'container Up 1 second' ;;
esac
`;

let host, runner;
beforeAll(async () => {
  host = new Host();
  host.write("bin/docker", DOCKER, { mode: 0o755 });
  runner = await new RealRunner(host).start({ env: { PATH: `${host.folder}/bin:${process.env.PATH}` } });
});

const requiring = (require) => host.setPolicy({ allow: [{ ...APP, require }] });
const action = (...steps) => ({ name: "An action", runs: { using: "composite", steps } });
const marking = (name) => action({ run: mark(name), shell: "bash" });

describe("actions", () => {
  const INNER = "other/inner@releases/v2";
  const nested = {
    steps: [{ uses: "acme/outer@v1" }],
    actions: {
      "acme/outer@v1": { "action.yml": action({ uses: "other/inner/lint@releases/v2" }) },
      [INNER]: { "lint/action.yml": marking("lint"), "test/action.yml": marking("test") },
    },
  };

  test("an action that is not listed runs no step, not even its pre", async () => {
    requiring({ actions: { allow: "acme/probe" } });
    expectServed(await runner.run(), ALL_STEPS);
    requiring({ actions: { allow: "acme/other" } });
    expectRefused(await runner.run(), "acme/probe@v1 is not on the list");
  });

  test("pinned takes a commit, and no tag", async () => {
    requiring({ actions: { allow: "acme/*", pinned: true } });
    const uses = `acme/tool@${"a".repeat(40)}`;
    const pinned = { steps: [{ uses }], actions: { [uses]: { "action.yml": marking("tool") } } };
    expectServed(await runner.run(pinned), ["tool"]);
    expectRefused(await runner.run(), "acme/probe@v1 is not pinned");
  });

  test("nested holds an action inside another to the list, by its path", async () => {
    requiring({ actions: { allow: ["acme/*", "other/inner/lint"], nested: true } });
    expectServed(await runner.run(nested), ["lint"]);
    requiring({ actions: { allow: ["acme/*", "other/inner/test"], nested: true } });
    expectRefused(await runner.run(nested), "other/inner/lint@releases/v2, inside another action, is not on");
  });

  test.each([
    ["a/b@release/v1", "a/b@release/v1", "action.yml"],
    ["a/b/sub@v1", "a/b@v1", "sub/action.yml"],
    ["A/B@v1", "A/B@v1", "action.yml"],
  ])("the exception !a/b@* covers %s", async (uses, repository, file) => {
    requiring({ actions: { allow: ["**", "!a/b@*"] } });
    const actions = { [repository]: { [file]: marking("blocked") } };
    expectRefused(await runner.run({ steps: [{ uses }], actions }), `actions  ${uses} `);
  });

  test("that exception covers a nested use, and no other repository", async () => {
    requiring({ actions: { allow: ["**", "!a/b@*"], nested: true } });
    const around = (name) => ({
      steps: [{ uses: "acme/outer@v1" }],
      actions: {
        "acme/outer@v1": { "action.yml": action({ uses: `${name}/sub@release/v1` }) },
        [`${name}@release/v1`]: { "sub/action.yml": marking("inner") },
      },
    });
    expectRefused(await runner.run(around("a/b")), "a/b/sub@release/v1, inside another action");
    expectServed(await runner.run(around("a/b2")), ["inner"]);
  });

  test("a deny rule finds a nested action by the commit behind its ref, and only in the job that has it", async () => {
    host.setPolicy({ deny: [{ name: "bad", action: `other/inner@${commitOf(INNER)}` }], allow: [APP] });
    expectRefused(await runner.run(nested), 'rule "bad"');
    expectServed(await runner.run(), ALL_STEPS);
  });

  test("a step that one of GitHub's masks hides from the log does not pass unseen", async () => {
    requiring({ actions: { allow: "acme/other" } });
    const steps = [
      { name: "x-ghcr-signature=1", run: mark("first") },
      { uses: "acme/probe@v1" },
      { name: "build & test", run: mark("last") },
    ];
    expectRefused(await runner.run({ steps }), "steps may be hidden");
    expect(runner.workerLog()).not.toContain('"name": "acme/probe"');
  });
});

describe("image", () => {
  const LISTED = `postgres@sha256:${"1".repeat(64)}`;
  const SMUGGLER = 'sh" other/image:1 "';
  const steps = [{ run: mark("step") }, { run: mark("always"), always: true }];

  /** Adds the words that the runner gave to Docker, in all `calls` and to `create`. */
  async function run(job) {
    for (const name of ["calls", "create"]) host.write(`docker-${name}`, "");
    const result = await runner.run({ steps, ...job });
    const words = (name) => readFileSync(join(host.folder, `docker-${name}`), "utf8").match(/.+/g) ?? [];
    return { ...result, calls: words("calls"), create: words("create") };
  }

  test("a listed digest starts, also from the matrix", async () => {
    requiring({ image: { digests: [LISTED] } });
    const result = await run({ services: { db: { image: "${{ matrix.db }}" } }, matrix: { db: LISTED } });
    expectServed(result, ["step", "always"]);
    expect(result.create.at(-1)).toBe(LISTED);
  });

  test("control: a quote in a service's entrypoint puts another image before the listed one", async () => {
    host.setPolicy({ allow: [APP] });
    const { create } = await run({ services: { db: { image: LISTED, entrypoint: SMUGGLER } } });
    expect(create.slice(create.indexOf("--entrypoint"))).toEqual([
      "--entrypoint",
      "sh",
      "other/image:1",
      LISTED,
    ]);
  });

  test("a plain entrypoint and command start the listed image", async () => {
    requiring({ image: { digests: [LISTED] } });
    const result = await run({
      services: { db: { image: LISTED, entrypoint: "my shell", command: "-c true" } },
    });
    expectServed(result, ["step", "always"]);
    expect(result.create.slice(-5)).toEqual(["--entrypoint", "my shell", LISTED, "-c", "true"]);
  });

  test.each([
    [
      "that entrypoint",
      { services: { db: { image: LISTED, entrypoint: SMUGGLER } } },
      "entrypoint cannot be resolved, or could",
    ],
    [
      "options whose first word a NUL cuts short",
      { services: { db: { image: LISTED, options: "-e\0x --label other/image:1" } } },
      "options cannot be resolved, or could",
    ],
    [
      "that entrypoint from the matrix",
      { services: { db: { image: LISTED, entrypoint: "${{ matrix.start }}" } }, matrix: { start: SMUGGLER } },
      "entrypoint cannot be resolved, or could",
    ],
    [
      "that entrypoint on a docker:// step",
      { steps: [{ uses: `docker://${LISTED}`, with: { entrypoint: SMUGGLER } }] },
      "the entrypoint of a docker:// step",
    ],
    ["a job's container with a tag", { container: "node:24" }, "node:24 is not pinned"],
    [
      "a second service",
      { services: { db: LISTED, more: `redis@sha256:${"2".repeat(64)}` } },
      "redis@sha256:2",
    ],
    ["a docker:// step", { steps: [{ uses: "docker://alpine:3.20" }] }, "alpine:3.20 is not pinned"],
    [
      "an image among the options",
      { services: { db: { image: LISTED, options: "--rm other/image:1" } } },
      "another image",
    ],
  ])("%s is refused before Docker is called", async (_, job, cause) => {
    requiring({ image: { digests: [LISTED] } });
    const result = await run(job);
    expectRefused(result, cause);
    expect(result.calls).toEqual([]);
  });
});

describe("script hash", () => {
  const job = { env: { LEVEL: "1" }, steps: [{ name: "Build", run: mark("build") }] };
  beforeAll(async () => {
    requiring({ script: { hashes: [`sha256:v1:${"0".repeat(64)}`] } });
    const [, hash] = /- (sha256:v1:\w+)\n/.exec((await runner.run(job)).log);
    requiring({ script: { hashes: [hash] } });
  });

  test("the hash that a refusal prints admits a later run, and `hash` finds it in the Worker's log", async () => {
    const renamed = [{ ...job.steps[0], name: "Make" }];
    expectServed(await runner.run({ ...job, steps: renamed, run: "9002" }), ["build"]);
    const { status, stdout } = await host.cli(["hash", "-"], { input: runner.workerLog() });
    expect(status).toBe(0);
    expect(readFileSync(host.policyFile, "utf8")).toContain(stdout.trim());
  });

  test.each([
    ["another command", { steps: [{ run: mark("other") }] }, "is not on the list"],
    ["another variable", { env: { LEVEL: "1", BASH_ENV: "x" } }, "is not on the list"],
    ["one more step", { steps: [...job.steps, { run: mark("more"), always: true }] }, "is not on the list"],
    ["a command that a secret masks", { secrets: { S: "echo build" } }, "what the job executes is unknown"],
  ])("it does not admit %s", async (_, change, cause) => {
    expectRefused(await runner.run({ ...job, ...change }), cause);
  });
});

describe("environment", () => {
  test("an allow rule takes its own, and neither another nor none", async () => {
    host.setPolicy({ allow: [{ ...APP, environment: "production" }] });
    expectServed(await runner.run({ environment: "production" }), ALL_STEPS);
    expectRefused(await runner.run({ environment: "staging" }), "(it is staging)");
    expectRefused(await runner.run(), "(it has none)");
  });

  test("a secret that masks it does not get past a deny rule, and the OIDC token settles it", async () => {
    host.setPolicy({ deny: [{ name: "no prod", environment: "production" }], allow: [APP] });
    const masked = (environment) => ({ environment, secrets: { S: environment } });
    expectRefused(await runner.run(masked("production")), 'rule "no prod" cannot be ruled out');

    const { sign } = await startIssuer();
    const claims = { repository: "acme/app", run_id: "9001", environment: "staging" };
    const { address } = await serve(async () => [200, { value: await sign(claims) }]);
    expectServed(
      await runner.run({ ...masked("staging"), idTokenUrl: `${address}/?api-version=2.0` }),
      ALL_STEPS,
    );
  });
});
