import { spawnSync } from "node:child_process";
import { randomInt } from "node:crypto";
import type { Env } from "../base/files";
import { digText, parseJson } from "../base/json";
import { existingUser, processesOf, type User } from "../base/users";

// How root runs a program that a job may have replaced, such as the runner's Node.

export interface Call {
  program: string;
  words: string[];
  env: Env;
  input?: string;
  timeout: number;
}

/** All of it is that user's word. `answer` is what the program wrote to its descriptor 3. */
export interface Ending {
  answer: string;
  stderr: string;
  failure?: string;
}

/**
 * Node can start a program as another user, but not with that user's groups. So a second Node takes on the user, and
 * starts it. The call comes on standard input: root's own process must not get the runner's variables, and other users
 * can read a command line.
 */
const GO_BETWEEN = `
const { user, program, words, env, input, timeout } = JSON.parse(require("node:fs").readFileSync(0, "utf8"));
if (user && process.getuid?.() === 0) {
  process.setgroups(user.groups);
  process.setgid(user.gid);
  process.setuid(user.uid);
}
const stdio = ["pipe", "ignore", "pipe", "pipe"];
const options = { env, input, timeout, stdio, killSignal: "SIGKILL", maxBuffer: 2 ** 26, encoding: "utf8" };
const { output, error } = require("node:child_process").spawnSync(program, words, options);
process.stdout.write(JSON.stringify({ answer: output?.[3], stderr: output?.[2], failure: error?.code }));
`;

/** The program has no terminal, into which it could type. Only root changes the user. */
export function runAs(user: User | undefined, call: Call): Ending {
  const { stdout } = spawnSync(process.execPath, ["-e", GO_BETWEEN], {
    ...{ cwd: "/", env: {}, detached: true, windowsHide: true, encoding: "utf8", maxBuffer: 2 ** 27 },
    input: JSON.stringify({ user, ...call }),
    timeout: call.timeout + 10_000,
    killSignal: "SIGKILL",
  });
  const ended = parseJson(stdout ?? "");
  return {
    answer: digText(ended, "answer") ?? "",
    stderr: digText(ended, "stderr") ?? "",
    failure: ended ? digText(ended, "failure") : "it was ended",
  };
}

/** systemd and the distributions give out no id of this range. */
const SPARE_IDS = [60_706, 61_184] as const;

/**
 * Has the user's groups, and an id that nobody has. On a single-use runner, a job that is running could look into a
 * process of its own user, and change it.
 */
export function standInFor(user: Pick<User, "gid" | "groups">): User {
  for (;;) {
    const uid = randomInt(...SPARE_IDS);
    const spare = { ...user, name: String(uid), uid };
    if (!existingUser(spare.name) && processesOf(spare).length === 0) return spare;
  }
}
