import { createRequire } from "node:module";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readJob } from "../../src/github/job";
import { originOf } from "../../src/github/origin";
import { parseWorkflowRef } from "../../src/github/workflow-ref";
import { FORK, githubVariables, Host, RUNS } from "../support";

const webhooks = createRequire(import.meta.url)("@octokit/webhooks-examples");
const MAIN = "refs/heads/main";
const examples = (name) => webhooks.find((hook) => hook.name === name).examples;

describe("origin, on GitHub's example payloads", () => {
  const heads = {
    pull_request: (payload) => [payload.pull_request.head, "repo"],
    pull_request_review: (payload) => [payload.pull_request.head, "repo"],
    pull_request_review_comment: (payload) => [payload.pull_request.head, "repo"],
    workflow_run: (payload) => [payload.workflow_run, "head_repository"],
  };

  test.each([...Object.keys(heads).map((name) => [name, name]), ["pull_request_target", "pull_request"]])(
    "%s",
    (event, name) => {
      for (const payload of structuredClone(examples(name))) {
        const [holder, key] = heads[name](payload);
        // The product compares ids, so names are a second opinion.
        const own =
          holder[key].full_name === payload.repository.full_name && holder[key].id === payload.repository.id;
        expect(originOf(event, "octocat", payload)).toBe(own ? "internal" : "fork");
        holder[key] = { ...payload.repository, fork: true };
        expect(originOf(event, "octocat", payload)).toBe("internal");
        expect(originOf(event, "dependabot[bot]", payload)).toBe("dependabot");
        holder[key] = { ...payload.repository, id: payload.repository.id + 1, fork: false };
        expect(originOf(event, "dependabot[bot]", payload)).toBe("fork");
        holder[key] = null;
        expect(originOf(event, "octocat", payload)).toBe("fork");
        delete holder[key];
        expect(originOf(event, "octocat", payload)).toBe("unknown");
      }
    },
  );

  test("issue_comment", () => {
    for (const payload of examples("issue_comment")) {
      expect(originOf("issue_comment", "octocat", payload)).toBe(
        "pull_request" in payload.issue ? "unknown" : "internal",
      );
      expect(
        originOf("issue_comment", "octocat", { ...payload, issue: { ...payload.issue, pull_request: {} } }),
      ).toBe("unknown");
    }
  });

  test("every event that carries no outsider's code", () => {
    const others = webhooks.filter(({ name }) => !/^(pull_request|workflow_run$|issue_comment$)/.test(name));
    expect(
      new Set(
        others.flatMap(({ name, examples: all }) =>
          all.map((payload) => originOf(name, "octocat", payload, MAIN)),
        ),
      ),
    ).toEqual(new Set(["internal"]));
  });
});

describe("an event that a fork may be behind is unknown", () => {
  const changed = (name, change) => {
    const payload = structuredClone(examples(name)[0]);
    change(payload);
    return payload;
  };
  const runAfter = (event, more = {}) =>
    changed("workflow_run", ({ workflow_run: run, repository }) =>
      Object.assign(run, { event, head_repository: repository, pull_requests: [], ...more }),
    );

  test.each([
    ...["issue_comment", "workflow_run", "deployment_status", "check_run", "status"],
    ...["pull_request_review", undefined],
  ])("a workflow_run that %s caused", (cause) => {
    expect(originOf("workflow_run", "octocat", runAfter(cause), MAIN)).toBe("unknown");
  });

  test("but not one that the repository's own code caused", () => {
    const runs = [
      ...["push", "schedule", "pull_request"].map((cause) => runAfter(cause)),
      runAfter("pull_request_review", { pull_requests: [{ number: 7 }] }),
    ];
    for (const payload of runs) expect(originOf("workflow_run", "octocat", payload, MAIN)).toBe("internal");
  });

  test.each(["deployment", "deployment_status"])("a %s of a bare commit or a pull request", (event) => {
    const bare = changed(event, ({ deployment }) => (deployment.ref = deployment.sha));
    const [ofBranch] = examples(event);
    for (const [payload, ref] of [
      [bare, undefined],
      [bare, MAIN],
      [ofBranch, undefined],
      [ofBranch, "refs/pull/7/merge"],
    ])
      expect(originOf(event, "octocat", payload, ref)).toBe("unknown");
  });

  test.each([
    ["check_run", ({ check_run: run }) => (run.check_suite.head_branch = null)],
    ["check_suite", ({ check_suite: suite }) => (suite.head_branch = null)],
    ["status", (payload) => (payload.branches = [])],
  ])("a %s of a commit that is on no branch", (event, change) => {
    expect(originOf(event, "octocat", changed(event, change), MAIN)).toBe("unknown");
  });

  test("one of GitHub's own runs, on a pull request's ref", () => {
    expect(readJob(githubVariables({ event: "dynamic", ref: "refs/pull/7/head" })).origin).toBe("unknown");
    expect(readJob(githubVariables({ event: "dynamic" })).origin).toBe("internal");
  });
});

test("Dependabot's work stays Dependabot's when a person acts on it", () => {
  const [repository, bot] = [{ id: 1 }, { login: "dependabot[bot]" }];
  expect(
    originOf("pull_request", "octocat", {
      repository,
      pull_request: { user: bot, head: { repo: repository } },
    }),
  ).toBe("dependabot");
  expect(
    originOf("workflow_run", "octocat", {
      repository,
      workflow_run: { actor: bot, head_repository: repository, event: "push" },
    }),
  ).toBe("dependabot");
  expect(originOf("push", "dependabotb", {})).toBe("internal");
});

test.each(["issue_comment", "workflow_run", "status", "pull_request_review", undefined])(
  "a run that %s caused has origin unknown, with Dependabot as its actor too",
  (event) => {
    const [repository, actor] = [{ id: 1 }, { login: "dependabot[bot]" }];
    const payload = { repository, workflow_run: { actor, event, head_repository: repository } };
    expect(originOf("workflow_run", actor.login, payload)).toBe("unknown");
  },
);

test.each(["pull_request", "pull_request_target", "workflow_run", "issue_comment"])(
  "%s with no usable payload is unknown",
  (event) => {
    const host = new Host();
    for (const path of [
      undefined,
      "/nonexistent",
      ...["", "{", "null", "[]", '{"pull_request":{"head":{"repo":{}}}}'].map((text, index) =>
        host.write(`${index}.json`, text),
      ),
    ]) {
      expect(readJob({ ...githubVariables({ event }), GITHUB_EVENT_PATH: path })).toMatchObject({
        origin: "unknown",
        unknown: { origin: expect.any(String) },
      });
    }
  },
);

test("a payload with a byte-order mark is read", () => {
  const path = new Host().write("event.json", `\ufeff${JSON.stringify(FORK.payload)}`);
  expect(readJob({ ...githubVariables(FORK), GITHUB_EVENT_PATH: path }).origin).toBe("fork");
});

test.each([
  ["Acme/App/.github/workflows/a@b.yml@refs/heads/x.yml@refs/heads/main", "a@b.yml"],
  ["acme/rules/.github/workflows/build.yml@refs/heads/main", "acme/rules/.github/workflows/build.yml"],
  [
    "acme/app/dynamic/pages/pages-build-deployment@refs/heads/main",
    "acme/app/dynamic/pages/pages-build-deployment",
  ],
  [`acme/app/.github/workflows/deploy.yml@${"a".repeat(40)}`, "deploy.yml"],
  ["acme/app/.github/workflows/build.yml@main", undefined],
  ["", undefined],
])("the workflow of %s is %s", (ref, workflow) => {
  const job = readJob({ ...githubVariables(), GITHUB_WORKFLOW_REF: ref, GITHUB_REF: "" });
  expect([job.workflow, job.ref]).toEqual([workflow, null]);
});

test("workflow refs parse back to their parts", () => {
  const text = (...pieces) =>
    fc
      .array(fc.constantFrom("a", "@", ".yml", "refs", "@refs", "f".repeat(40), " ", ...pieces), {
        minLength: 1,
        maxLength: 5,
      })
      .map((all) => all.join(""));
  const ref = fc.oneof(
    text("/", "/.github/workflows/").map((name) => `refs/heads/${name}`),
    fc.constant("0".repeat(40)),
  );
  fc.assert(
    fc.property(text(), ref, (name, at) => {
      const path = `.github/workflows/${name}.yml`;
      expect(parseWorkflowRef(`acme/app/${path}@${at}`)).toEqual({ repository: "acme/app", path, ref: at });
    }),
    RUNS,
  );
});
