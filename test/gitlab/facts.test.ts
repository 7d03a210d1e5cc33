import { expect, test } from "vitest";
import { planOf } from "../../src/gitlab/plan";
import { jobOf } from "../../src/gitlab/response";
import { jobResponse } from "../support/gitlab.mjs";

test("a branch, a tag and a merge request", () => {
  const withGit = (git) =>
    jobOf({ ...jobResponse(), git_info: { ...jobResponse().git_info, ...git } }, undefined);
  expect(withGit({})).toMatchObject({
    repository: "acme/app",
    repository_id: "1001",
    ref: "refs/heads/main",
    ref_protected: "false",
    job: "build",
    origin: "internal",
  });
  expect(withGit({ ref_type: "tag", protected: null })).toMatchObject({
    ref: "refs/tags/main",
    ref_protected: undefined,
    origin: "internal",
  });
  for (const git of [
    { ref: "refs/merge-requests/7/head" },
    { refspecs: ["+refs/merge-requests/7/head:refs/merge-requests/7/head"] },
  ]) {
    expect(withGit(git)).toMatchObject({
      ref: "refs/merge-requests/7/head",
      origin: "unknown",
      event: "merge_request_event",
    });
  }
});

test("an older runner's job has its path in the repository's URL, and zero for ids", () => {
  const old = {
    ...jobResponse({ path: "gitlab/acme/team/app" }),
    job_info: { name: "build", project_id: 1001, namespace_id: 0 },
  };
  const job = jobOf(old, "https://gitlab.example.com/gitlab");
  expect(job).toMatchObject({ repository: "acme/team/app", repository_owner_id: undefined });
  expect(JSON.stringify(job)).not.toContain("the-job-token");
});

const base = { script: ["make\nmake test"], image: { name: "alpine" } };
const hashOf = (more) => planOf(jobResponse({ ...base, ...more })).script;

test("the script hash is fixed at version 1, and keeps across runs and runner upgrades", () => {
  expect(hashOf({})).toMatchInlineSnapshot(
    `"sha256:v1:644bca224da241e2abc8669e04be9ac31ae34bb4d12a38357441bd5dc54d19ad"`,
  );
  expect(
    hashOf({
      id: 1,
      token: "other",
      hooks: [],
      image: { name: "alpine", ports: null, executor_opts: { docker: {} } },
    }),
  ).toBe(hashOf({}));
});

test.each([
  { script: ["make\ncurl evil"] },
  { script: ["make", "make test"] },
  { after: ["x"] },
  { hooks: [{ name: "pre_get_sources_script", script: ["x"] }] },
  { image: { name: "alpine", entrypoint: [""] } },
  { services: [{ name: "db" }] },
  { run: [{ script: "x" }] },
])("the script hash changes with %j", (change) => expect(hashOf(change)).not.toBe(hashOf({})));
