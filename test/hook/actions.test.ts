import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { actionsIn, withCommits } from "../../src/github/fetched";
import {
  addSecret,
  APP,
  commitOf,
  downloadEntry,
  expectAdmitted,
  expectStopped,
  fixture,
  Host,
  scratch,
  setContext,
  usesStep,
  workerLog,
} from "../support";
import { problemsOf } from "../support/policy";

const composite = (...uses) => ({
  runs: { using: "composite", steps: uses.map((each) => ({ uses: each })) },
});

/** A job whose steps use `direct`, on a runner that has fetched `actions`. */
function jobWith(direct, actions, { edit = (_) => {}, entries = undefined } = {}) {
  const change = (message) => {
    message.steps = direct.map((uses) => usesStep(uses));
    edit(message);
  };
  const downloads = entries ?? Object.keys(actions).map((action) => downloadEntry(action));
  return { actions, workerLog: workerLog("plain.log", change, { entries: downloads }) };
}

const INNER = "other/inner@releases/v2";
const COMMIT = commitOf(INNER);
const NESTED = { "acme/outer@v1": { "action.yml": composite("other/inner/lint@releases/v2") }, [INNER]: {} };
const nested = (options?) => jobWith(["acme/outer@v1"], NESTED, options);
const requiring = (actions) => new Host({ allow: [{ ...APP, require: { actions } }] });

describe("actions: nested", () => {
  test("holds the actions inside actions to the list, by their paths", async () => {
    expectAdmitted(await requiring({ allow: "acme/*" }).run(nested()));
    expectAdmitted(await requiring({ allow: ["acme/*", "other/inner/lint"], nested: true }).run(nested()));
    expectStopped(
      await requiring({ allow: ["acme/*", "other/inner/test"], nested: true }).run(nested()),
      "other/inner/lint@releases/v2, inside another action, is not on the list",
    );
  });

  test("finds images, local actions, circles, and a repository that no file accounts for", async () => {
    const outer = `acme/outer@${"a".repeat(40)}`;
    const files = {
      "action.yaml": composite("$/deep"),
      "deep/action.yml": composite("docker://alpine", "./x", outer),
    };
    const host = requiring({ allow: ["acme/**", "docker://*"], pinned: true, nested: true });
    await host.run(jobWith([outer], { [outer]: files, "who/knows@v1": {} }));
    expect(host.audit()[0].checks[0].findings).toEqual([
      "docker://alpine, inside another action, is not pinned by a full commit id or digest",
      "./x, inside another action, is not on the list",
      "who/knows@v1, inside another action, is not on the list",
    ]);
  });

  test("fails where the runner's folder or an action's file cannot be read", async () => {
    const host = requiring({ allow: "**", nested: true });
    expectStopped(
      await host.run(jobWith(["acme/outer@v1"], {})),
      "cannot read the runner's folder of actions",
    );
    expectStopped(
      await host.run(jobWith(["acme/outer@v1"], { "acme/outer@v1": { "action.yml": "composite: [" } })),
      "the action.yml of acme/outer@v1 cannot be read",
    );
  });

  test.each([
    [
      'runs: { using: "compo\\x73ite", steps: [{ USES: ./x }] }',
      "./x, inside another action, is not on the list",
    ],
    ...['sh\\" other/image:1 \\"', "${{ inputs.start }}"].map((entrypoint) => [
      `runs: { using: composite, steps: [{ uses: "docker://alpine", with: { Entrypoint: "${entrypoint}" } }] }`,
      "the entrypoint of a docker:// step",
    ]),
    ...['"${{ fromJSON(inputs.o) }}"', '{ "${{ inputs.k }}": x }'].map((inputs) => [
      `runs: { using: composite, steps: [{ uses: "docker://alpine", with: ${inputs} }] }`,
      "the entrypoint of a docker:// step",
    ]),
    [`# composite\nx: [${"a,".repeat(1_900_000)}]`, "cannot be read"],
    [`# composite\nx: ${"[".repeat(100_000)}`, "cannot be read"],
  ])("an action's file that is written to mislead or to stall (%#)", async (text, cause) => {
    const job = jobWith(["acme/outer@v1"], { "acme/outer@v1": { "action.yml": text } });
    expectStopped(await requiring({ allow: "acme/*", nested: true }).run(job), cause);
  });

  test("an action of the workflow's own commit is pinned, and what it uses is held to the list", async () => {
    const sha = "5f3c1d2e4b6a79880a1b2c3d4e5f60718293a4b5";
    const edit = (message) => setContext(message, "job", "workflow_repository", "acme/app");
    const own = (...uses) =>
      jobWith(["$/ci"], { [`acme/app@${sha}`]: { "ci/action.yml": composite(...uses) } }, { edit });
    const host = requiring({ allow: "$/**", pinned: true, nested: true });
    expectAdmitted(await host.run(own("$/more")));
    expectStopped(
      await host.run(jobWith(["$/ci"], { [`acme/app@${sha}`]: {} })),
      "which commit $/ci is from",
    );
    expectStopped(await host.run(own("evil/thing@v1")), "evil/thing@v1, inside another action, is not on");
  });
});

test("a lockfile does not pin an action, and the refusal says so", async () => {
  const edit = (message) => (message.dependencies = [`acme/outer@v1:sha1-${"a".repeat(40)}`]);
  expectStopped(
    await requiring({ allow: "**", pinned: true }).run(nested({ edit })),
    /acme\/outer@v1 is not pinned .* lockfile does not count/,
  );
});

describe("a deny rule's action", () => {
  const denying = (action) => new Host({ deny: [{ name: "compromised", action }], allow: [APP] });

  test("one line in an included document stops it at any depth, and the audit log has what was fetched", async () => {
    const host = new Host({ include: "fleet.yaml", allow: [APP] });
    host.write("fleet.yaml", `version: 1\ndeny: [{ action: other/inner@${COMMIT} }]`);
    expectStopped(await host.run(nested()), `the runner fetched ${INNER} for this job`);
    expectAdmitted(await host.run());
    expect(host.audit()[0].plan.fetched).toEqual([
      { action: "acme/outer@v1", resolved: [`acme/outer@${commitOf("acme/outer@v1")}`] },
      { action: INNER, resolved: [`other/inner@${COMMIT}`] },
    ]);
  });

  test("does not keep a later rule from getting the facts that it needs", async () => {
    const host = new Host({ deny: [{ action: "evil/*" }], allow: [{ ...APP, environment: "production" }] });
    expectAdmitted(
      await host.run(nested({ edit: (message) => (message.actionsEnvironment = { name: "production" }) })),
    );
  });

  test("a masked commit cannot be ruled out for that action, and does not matter for another", async () => {
    const masked = nested({ edit: (message) => addSecret(message, COMMIT.slice(5, 20)) });
    expectStopped(
      await denying(`other/inner@${COMMIT}`).run(masked),
      /cannot be ruled out[^]*does not show what other\/inner@releases\/v2/,
    );
    expectAdmitted(await denying([`evil/thing@${COMMIT}`, "other/inner@v1"]).run(masked));
  });

  test("a commit under a masked name, and a ref inside another ref's folder, do not slip past", async () => {
    const moved = jobWith(["old/x@v1"], { "old/x@v1": {} }, { entries: [downloadEntry("***/x", COMMIT)] });
    expectStopped(await denying(`new/x@${COMMIT}`).run(moved), "cannot be ruled out");
    const both = { "a/x@v1": {}, "a/x@v1/evil": {} };
    expectStopped(await denying("a/x@v1/evil").run(jobWith(Object.keys(both), both)), "denies it");
  });

  test("matches by name with no job message at all, and is unknown with no folder", async () => {
    expectStopped(await denying("other/inner").run({ ...nested(), workerLog: "" }), "denies it");
    expectStopped(await denying("other/inner").run(jobWith(["acme/outer@v1"], {})), "cannot be ruled out");
  });

  test("works in tests:, explain and --against, where a line that lacks the actions is unknown", async () => {
    const host = new Host({ mode: "audit", allow: [APP] });
    await host.run(nested());
    const old = JSON.stringify({ ...host.audit()[0], plan: undefined });
    const job = { repository: "acme/app" };
    host.setPolicy({
      deny: [{ name: "compromised", action: "other/inner" }],
      allow: [APP],
      tests: [
        { job: { ...job, action: "Other/Inner@v1" }, expect: "deny" },
        { job, expect: "allow" },
      ],
    });
    expect(await host.cli(["check", "--against", "audit.jsonl"])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("ran -> deny"),
    });
    expect((await host.cli(["check", "--against", "-"], { input: old })).stdout).toContain("ran -> unknown");
    expect((await host.cli(["explain", "audit.jsonl"])).stdout).toContain(`the runner fetched ${INNER}`);
    const explain = (action) => host.cli(["explain", "--repository", "acme/app", "--action", action]);
    expect([(await explain("other/inner@v1")).status, (await explain("other/more@v1")).status]).toEqual([
      1, 0,
    ]);
  });

  test.each([
    [{ allow: [{ ...APP, action: "a/b" }] }, "is for deny rules"],
    [{ deny: [{ action: "checkout" }] }, "is not owner/name"],
    [{ deny: [{ action: "https://github.com/a/b" }] }, "is not owner/name"],
    [{ deny: [{ action: "docker://alpine" }] }, "nothing that the runner fetches"],
    [{ deny: [{ action: ["a/b", "!a/b/c"] }] }, "fetches whole repositories"],
  ])("%j is an error", (policy, message) => expect(problemsOf(policy).join()).toContain(message));
});

describe("what the runner fetched", () => {
  const logOf = (...lines) =>
    lines.map((line) => `\n[2027-01-04 09:00:00Z INFO ActionManager] ${line}`).join("");
  const saved = (action, commit?) => downloadEntry(action, commit)[1];
  const [a, b] = ["a".repeat(40), "b".repeat(40)];

  test("the real Worker's log gives each commit", () => {
    expect(
      withCommits(["acme/outer@v1", "other/inner@v2"], fixture("worker-logs/github-masks-quote.log")),
    ).toEqual([
      { action: "acme/outer@v1", resolved: ["acme/outer@e54b43875f2ac38b26e8ffc3373c6d9eba064792"] },
      { action: "other/inner@v2", resolved: ["other/inner@e9c260c69f5879169022467b85687055fb9dfb19"] },
    ]);
  });

  test.each([
    ["the archive cache", [`Check if action archive 'x/y@${a}' already exists`], [`x/y@${a}`]],
    ["a link into it", [`Checking if can symlink 'x/y@${a}'`], [`x/y@${a}`]],
    ["the API's address", [`Save archive 'https://h/api/v3/repos/x/y/tarball/${a}' into`], [`x/y@${a}`]],
    ["a repository that has moved", [saved("new/name", a)], [`new/name@${a}`]],
    ["a masked owner", [saved("***/y", a)], [`***/y@${a}`]],
    [
      "a forged line beside the real one",
      [saved("x/y", b), saved("new/name", a)],
      [`x/y@${b}`, `new/name@${a}`],
    ],
    ["a forged line beside a masked one", [saved("x/y", b), "*** into"], undefined],
    ["no line", [], undefined],
  ])("from %s", (_, lines, resolved) => {
    expect(withCommits(["x/y@v1"], logOf(...lines))).toEqual([{ action: "x/y@v1", resolved }]);
  });

  test("a masked line is not put down to another action alone", () => {
    const log = logOf(
      saved("x/y", a),
      "Save archive 'https://h/x/***123' into",
      "Save archive 'https://h/z/***/1' into",
    );
    expect(withCommits(["x/y@v1", "x/y@v2", "z/z@v1"], log).map(({ resolved }) => resolved)).toEqual(
      Array(3).fill(undefined),
    );
  });

  test("a linked action has no .completed file, and an action's own files are no actions", () => {
    const folder = scratch();
    for (const path of ["x/y/v1/dist", "x/z", "_temp_1/_staging/a"])
      mkdirSync(join(folder, path), { recursive: true });
    for (const path of ["x/y/v1.completed", "x/y/v1/dist.completed"]) writeFileSync(join(folder, path), "");
    symlinkSync(folder, join(folder, "x/z/v2"));
    expect(actionsIn(folder)).toEqual(["x/y@v1", "x/z@v2"]);
  });
});
