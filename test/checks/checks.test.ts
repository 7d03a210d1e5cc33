import { expect, test } from "vitest";
import { checkActions } from "../../src/checks/actions";
import { checkImages } from "../../src/checks/image";
import { runChecks } from "../../src/checks/index";
import { checkWindows } from "../../src/checks/window";

const [A, B] = ["a", "b"].map((digit) => `sha256:${digit.repeat(64)}`);
const COMMIT = "c".repeat(40);

test.each([
  [`alpine@${A}`, undefined],
  [`mirror.example.com/alpine:3@${A}`, undefined],
  [`alpine@${B}`, /not on the list/],
  ["alpine:3", /not pinned/],
  [A, /not pinned/],
  [`evil alpine@${A}`, /not pinned/],
  [`--label=x@${A}`, /not pinned/],
  [`a"b@${A}`, /not pinned/],
  [{ unknown: "why" }, /unknown: why/],
])("the image %j", (image, finding) => {
  expect(checkImages([`alpine@${A}`], [image])).toEqual(finding ? [expect.stringMatching(finding)] : []);
});

test.each([
  ["Actions/Checkout@v4", false, true],
  ["actions/checkout@v4", true, false],
  [`actions/checkout@${COMMIT}`, true, true],
  [`actions/checkout@x@${COMMIT}`, true, false],
  ["actions/cache@v4", false, false],
  ["acme/tools/lint@v1", false, true],
  ["acme/tools/lint@v2", false, false],
  ["./.github/actions/a", true, true],
  ["./.github/actions/../../evil", false, false],
  ["docker://alpine:3", true, false],
  [`docker://alpine@${A}`, true, true],
  [{ unknown: "why" }, false, false],
])("the action %j, pinned %s, passes: %s", (action, pinned, passes) => {
  const allow = [
    "actions/*",
    "!actions/cache",
    "acme/tools/*@v1",
    "./.github/actions/**",
    "docker://alpine*",
  ];
  expect(checkActions({ allow: allow, pinned }, { actions: [action] }).length === 0).toBe(passes);
});

test.each([
  ["!a/b@*", ["a/b@v1", "a/b@release/v1", "A/B/sub@v1", `a/b/x/y@${COMMIT}`], ["a/bc@v1", "c/a/b@v1"]],
  ["!a/b", ["a/b/sub@release/v1", "old/name@v1"], ["a/c@v1"]],
  ["!a/b@v1", ["a/b/sub@v1", "a/b@refs/tags/v1", "a/b@heads/v1"], ["a/b@v2", "a/b@v1/x"]],
  ["!a/b@refs/heads/*", ["a/b@main", "a/b@heads/x/y"], [`a/b@${"d".repeat(40)}`]],
  [`!a/b@${COMMIT}`, ["a/b@v1", `a/b@${COMMIT.toUpperCase()}`, "a/b@unlogged"], ["a/b@v2", "a/c@v1"]],
  ["!a/*", ["a/b/sub@v1"], ["ab/c@v1"]],
  ["!evil*", ["evil-corp/b@v1"], ["a/evil@v1"]],
  ["!a/b/sub", ["a/b/./sub@v1", "a/b@v1"], ["a/c/sub@v1"]],
  ["!./x/y", ["././x//y/", "./x\\y", "$/x/y"], ["./x/z"]],
  ["!./**", ["./x/y"], ["$/x/y"]],
  ["!docker://alpine@*", ["docker://alpine:3"], ["docker://debian"]],
  ["!docker://index.docker.io/library/alpine", ["docker://alpine:3"], ["docker://ghcr.io/alpine"]],
  ["!docker://*", ["docker://ghcr.io/a/b:1"], ["a/b@v1"]],
  [
    "!docker://alpine",
    ["docker://alpine:3", `docker://docker.io/library/alpine@${A}`],
    ["docker://ghcr.io/alpine"],
  ],
  ["!docker://docker.io/*", ["docker://alpine", "docker://a/b:1"], ["docker://ghcr.io/a/b"]],
])("the exception %s stops %j, and not %j", (exception, stopped, others) => {
  const fetched = [
    { action: "a/b@v1", resolved: [`a/b@${COMMIT}`] },
    { action: "a/b@v2", resolved: [`a/b@${"d".repeat(40)}`] },
    { action: "old/name@v1", resolved: [`a/b@${COMMIT}`] },
  ];
  const fails = (action) =>
    checkActions({ allow: ["**", exception] }, { actions: [action], fetched }).length > 0;
  expect([...stopped, ...others].filter(fails)).toEqual(stopped);
});

test.each([
  ["actions/*", "actions/cache/restore@v4", 'is not on the list. To admit it, add "actions/**"'],
  ["a/b@v*", "a/b/sub@v1", 'is not on the list. To admit it, add "a/b/**@v*"'],
  ["a/b@*", "a/b@release/v1", 'is not on the list. To admit it, add "a/b@**"'],
  ["a/b/**", "a/b@v1", 'is not on the list. To admit it, add "a/b"'],
  ["a/*/lint", "a/evil@x/lint", "is not on the list"],
  ["docker://**", `docker://evil a@${A}`, "is not an image's name"],
])("under %s, %s %s", (entry, action, finding) => {
  expect(checkActions({ allow: [entry] }, { actions: [action] })).toEqual([`${action} ${finding}`]);
});

const zone = "Europe/Zurich";
const office = { days: ["mon"], from: "09:00", to: "17:00", zone };
const night = { days: ["fri"], from: "22:00", to: "02:00", zone };

test.each([
  [office, "2027-01-04T07:59:59Z", false],
  [office, "2027-01-04T08:00:00Z", true],
  [office, "2027-01-04T16:00:00Z", false],
  [office, "2027-07-05T07:00:00Z", true],
  [office, "2027-01-05T10:00:00Z", false],
  [night, "2027-01-08T21:00:00Z", true],
  [night, "2027-01-09T00:59:00Z", true],
  [night, "2027-01-09T01:00:00Z", false],
  [night, "2027-01-08T00:30:00Z", false],
  [night, "2027-01-09T21:30:00Z", false],
  // 02:00 to 03:00 does not happen on 28 March, and happens twice on 31 October.
  [{ from: "02:00", to: "03:00", zone }, "2027-03-28T01:00:00Z", false],
  [{ from: "02:00", to: "03:00", zone }, "2027-10-31T00:30:00Z", true],
  [{ from: "02:00", to: "03:00", zone }, "2027-10-31T01:30:00Z", true],
  [{ days: ["sat"], from: "23:00", to: "04:00", zone }, "2027-03-28T01:59:00Z", true],
  [{ days: ["sat"], from: "23:00", to: "04:00", zone }, "2027-03-28T02:00:00Z", false],
  [{ days: ["last"], zone }, "2028-02-28T12:00:00Z", false],
  [{ days: ["last"], zone }, "2028-02-29T12:00:00Z", true],
  [{ days: ["1"], zone }, "2027-01-31T23:00:00Z", true],
  [{ days: ["12-31"], from: "23:00", to: "01:00", zone }, "2027-12-31T23:30:00Z", true],
])("%j at %s is open: %s", (window, time, open) => {
  expect(checkWindows([window], new Date(time)).length === 0).toBe(open);
});

test("one window's warn does not soften another's deny", () => {
  const window = [office, { ...night, otherwise: "warn" }];
  expect(runChecks({ window }, {}, new Date(0))).toMatchObject([
    { otherwise: "deny", findings: { length: 2 } },
  ]);
});

test("one open window of several is enough, and a zone that does not exist is a fault", () => {
  expect(checkWindows([night, office], new Date("2027-01-04T10:00:00Z"))).toEqual([]);
  expect(() => checkWindows([{ ...office, zone: "Europe/Zurch" }], new Date())).toThrow(
    /^a window's zone is not a time zone$/,
  );
});
