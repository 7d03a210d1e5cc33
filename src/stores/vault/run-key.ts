import { randomBytes } from "node:crypto";
import type { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { digText } from "../../base/json";
import type { Job } from "../../job";
import { encodePath, expectOk, type Session } from "./client";

const HINT = "Run `jobguard vault setup`. Run keys need the runner-key or transit login.";

/** The first job of a run makes the key, and check-and-set gives the others the same one. */
export async function runKey(session: Session, mount: string, job: Job, deadline: Deadline): Promise<string> {
  if (!job.repository_id || !job.run_id)
    throw new Fault("secret", "run_key needs the ids of the repository and the run");
  const path = encodePath(`${mount}/data/runs/${job.repository_id}/${job.run_id}/key`);
  // A standby may not have the winner's write yet.
  for (let tries = 0; tries < 20; tries++) {
    const found = await session("GET", path);
    if (found.status !== 404) {
      const { data } = expectOk(found, "read the run's key", "secret", HINT).body;
      const key = digText(data, "data", "version") === "1" && digText(data, "data", "key");
      if (key) return key;
      throw new Fault("secret", `${path} is not a run key that this jobguard knows`);
    }
    const key = randomBytes(32).toString("hex");
    if ((await session("POST", path, { data: { version: "1", key }, options: { cas: 0 } })).ok) return key;
    await deadline.sleep(tries * 10);
  }
  throw new Fault("secret", `can neither read nor create the run's key at ${path}`, HINT);
}
