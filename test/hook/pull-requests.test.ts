import examples from "@octokit/webhooks-examples";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { originOf } from "../../src/github/origin";
import { pullRequestFacts } from "../../src/github/pull-request";
import { APP, expectAdmitted, expectStopped, FORK, Host } from "../support";

const factsOf = (event, payload) => pullRequestFacts(event, originOf(event, "octocat", payload), payload);
const of = (pattern) =>
  examples
    .filter(({ name }) => pattern.test(name))
    .flatMap(({ name, examples }) => examples.map((each) => [name, each]));

test("GitHub's own example payloads give the pull request's author, never a reviewer's or commenter's", () => {
  for (const [event, payload] of of(/^pull_request/)) {
    const { user, author_association, base, labels } = payload.pull_request;
    const other = { user: { login: "reviewer" }, author_association: "REVIEWER" };
    expect(factsOf(event, { ...payload, review: other, comment: other })).toMatchObject({
      author: user.login,
      author_association,
      base_ref: `refs/heads/${base.ref}`,
      labels: labels?.map(({ name }) => name),
      label: payload.action === "labeled" ? payload.label.name : null,
      visibility: payload.repository.visibility,
    });
  }
  for (const [event, payload] of of(/^(push|release|workflow_dispatch)$/))
    expect(factsOf(event, payload)).toMatchObject({
      author: null,
      author_association: null,
      label: null,
      base_ref: null,
      labels: [],
    });
});

const run = (event) => ({ repository: { id: 1 }, workflow_run: { event, head_repository: { id: 1 } } });
const issue = { user: { login: "stranger" }, author_association: "NONE", labels: [{ name: "a" }] };
test.each([
  [
    "issue_comment",
    { action: "created", issue: { ...issue, pull_request: {} }, comment: { author_association: "OWNER" } },
    ["stranger", "NONE", null, undefined],
  ],
  ["issue_comment", { action: "created", issue }, [null, null, null, null]],
  ["issues", { action: "labeled", label: { name: "a" }, issue }, [null, null, "a", null]],
  ["issue_comment", undefined, [undefined, undefined, null, undefined]],
  ["pull_request", undefined, [undefined, undefined, undefined, undefined]],
  [
    "merge_group",
    { merge_group: { base_ref: "refs/heads/main" } },
    [undefined, undefined, null, "refs/heads/main"],
  ],
  ["workflow_run", run("pull_request"), [undefined, undefined, null, undefined]],
  [
    "check_suite",
    { check_suite: { head_branch: "a", pull_requests: [{}] } },
    [undefined, undefined, null, undefined],
  ],
  ["workflow_run", run("push"), [null, null, null, null]],
])("%s with %j", (event, payload, expected) => {
  const { author, author_association, label, base_ref } = factsOf(event, payload);
  expect([author, author_association, label, base_ref]).toEqual(expected);
});

function fork({
  action = "synchronize",
  label,
  labels = label ? [label] : [],
  association = "NONE",
  base = "main",
}) {
  const pull_request = {
    ...FORK.payload.pull_request,
    user: { login: "Stranger" },
    author_association: association,
    base: { ref: base },
    labels: labels.map((name) => ({ name })),
  };
  return {
    ...FORK,
    payload: { action, label: { name: label }, pull_request, repository: { id: 1001, visibility: "public" } },
  };
}
const FORKS = { ...APP, origin: "fork" };

test("a label admits only the run that its adding started, and denies for as long as it is there", async () => {
  const host = new Host({
    deny: [{ label: "Hold" }],
    allow: [{ ...FORKS, label: "safe to test", base_ref: "refs/heads/main" }],
  });
  const labelled = { action: "labeled", label: "Safe to test" };
  expectAdmitted(await host.run(fork(labelled)));
  expectStopped(await host.run(fork({ labels: ["safe to test"] })), "no label's adding started this run");
  expectStopped(
    await host.run(fork({ action: "labeled", label: "bug", labels: ["safe to test", "bug"] })),
    "(it is bug)",
  );
  expectStopped(
    await host.run(fork({ action: "unlabeled", label: "safe to test", labels: [] })),
    "no rule allows it",
  );
  expectStopped(await host.run(fork({ ...labelled, base: "release" })), "needs base_ref refs/heads/main");
  expectStopped(await host.run(fork({ ...labelled, labels: ["hold", "safe to test"] })), "denies it");
  expectStopped(
    await host.run({ ...FORK, payload: "{" }),
    /cannot be ruled out[^]*label: the event's payload does not say/,
  );
  expect((await host.cli(["check", "--against", host.auditFile])).stdout).toContain(
    "0 of 7 past jobs would change",
  );
  expect((await host.cli(["explain", host.auditFile, "--line", "1", "--labels", "hold"])).status).toBe(1);
});

test("author, association and visibility", async () => {
  const host = new Host({
    allow: [
      { ...FORKS, author: "stranger", author_association: "member", visibility: "public" },
      { ...APP, visibility: "private" },
    ],
  });
  expectAdmitted(await host.run(fork({ association: "MEMBER" })));
  expectStopped(await host.run(fork({})), "needs author_association member (it is NONE)");
  expectAdmitted(await host.run({ payload: { repository: { visibility: "private" } } }));
  expectStopped(
    await host.run({ payload: { repository: { private: true } } }),
    "visibility private (it is unknown)",
  );
});

test("suggest does not turn a member's or a labelled fork into a rule for all forks", async () => {
  const host = new Host({ mode: "audit" });
  for (const job of [fork({ association: "MEMBER" }), fork({ action: "labeled", label: "ok" })])
    await host.run(job);
  const { stdout } = await host.cli(["suggest", host.auditFile]);
  host.setPolicy(parse(stdout));
  expect((await host.cli(["check", "--against", host.auditFile])).stdout.match(/-> \w+/g)).toEqual([
    "-> allow",
    "-> allow",
  ]);
  expectStopped(await host.run(fork({ labels: ["ok"] })), "no rule allows it");
});

test.each([
  [{ actor: "dev1" }, true],
  [{ actor_id: 1 }, true],
  [{ actor: "dev1", label: "ok" }, false],
  [{ actor: "dev1", author: "dev1" }, false],
])("check on a fork rule with %j warns: %s", async (rule, warns) => {
  const { stdout } = await new Host({ allow: [{ ...FORKS, ...rule }] }).cli(["check"]);
  expect(stdout.includes("admits a fork by its actor alone")).toBe(warns);
});
