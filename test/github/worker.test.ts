import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, test } from "vitest";
import { byProc, byPs, byTable, findWorker, isStartedByRunner } from "../../src/github/worker";

test("/proc and ps agree on a process's parent", () => {
  expect(byPs(process.pid)).toMatchObject({ parent: process.ppid, names: [expect.stringMatching(/^\S/)] });
  if (process.platform === "linux") expect(byProc(process.pid).parent).toBe(process.ppid);
});

test.runIf(process.platform === "linux")(
  "a process is known by its name and by the program that it was started as",
  async () => {
    const child = spawn("sleep", ["30"], { argv0: "/a b/bin/Runner.Worker" });
    await once(child, "spawn");
    expect(byProc(child.pid).names).toEqual(["sleep", "/a b/bin/Runner.Worker"]);
    child.kill();
  },
);

test("the nearest ancestor of exactly that name is found", () => {
  const table = byTable(
    [
      "50 40 9 node.exe",
      "45 40 8 Runner.Worker.exe",
      "40 35 7 Not.Runner.Worker",
      "35 30 6 Runner.Worker.exe.bak",
      "30 20 5 Runner.Worker.exe",
      "20 10 4 Runner.Worker.exe",
    ].join("\r\n"),
  );
  expect(findWorker(50, table)).toBe(30);
  expect(findWorker(99, table)).toBeUndefined();
  expect(
    findWorker(7, (pid) => ({
      parent: 1,
      names: ["MainThread", pid === 1 ? "/a b/bin/Runner.Worker" : "bash"],
    })),
  ).toBe(1);
});

test("a Worker that has taken a dead parent's id is no ancestor", () => {
  expect(findWorker(50, byTable("50 40 100 node.exe\n40 1 200 Runner.Worker.exe"))).toBeUndefined();
  expect(findWorker(50, byTable("50 40 100 node.exe\n40 1 100 Runner.Worker.exe"))).toBe(40);
});

test("a loop of parents, or a lookup that fails, ends the search", () => {
  expect(findWorker(5, () => ({ parent: 5, names: ["bash"] }))).toBeUndefined();
  expect(findWorker(2 ** 22 + 5, byProc)).toBeUndefined();
});

test("on Windows, a hook is the Worker's own child if it is the script that the runner's variable names", () => {
  const script = "C:\\ProgramData\\jobguard\\hook\\dist\\job-started.js";
  expect(isStartedByRunner(script, "c:/programdata/jobguard/hook/dist/job-started.js")).toBe(true);
  expect(isStartedByRunner(script, "C:\\hooks\\outer.ps1")).toBe(false);
  expect(isStartedByRunner(undefined, undefined)).toBe(false);
});
