import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { Deadline } from "../deadline";
import { asFault } from "../fault";
import { readText, type Env } from "../files";
import { log } from "./commands";
import { jobFolders, TOKEN_FILE } from "./job-folder";
import { runNextHook } from "./next-hook";

const WAIT = 10_000;

async function cleanUp(folder: string, env: Env): Promise<string | undefined> {
  const tokenFile = join(folder, TOKEN_FILE);
  let token: string | undefined;
  try {
    token = existsSync(tokenFile) ? readText(tokenFile, "the token", "delivery") : undefined;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
  // The job could write to that folder, so Vault's address comes from the policy alone.
  return token && (await import("../pipeline/release")).releaseToken(token, env, new Deadline(WAIT));
}

/** Revokes and removes what the job was given. A failure is a warning: lifetimes and the runner do the same later. */
export async function jobCompleted(env: Env): Promise<boolean> {
  const failures = await Promise.resolve()
    .then(() => Promise.all(jobFolders(env).map((folder) => cleanUp(folder, env))))
    .catch((error: unknown) => [asFault(error).message]);
  for (const failure of failures) if (failure) log("warning", [`jobguard could not clean up: ${failure}.`]);
  return runNextHook("COMPLETED", env);
}
