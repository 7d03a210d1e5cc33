import { dirname, join } from "node:path";
import { Deadline } from "../../../base/deadline";
import { digText, parseJson } from "../../../base/json";
import { decodeText } from "../../../base/text";
import { credentialOnDisk } from "../../../identity/credential";
import type { Job } from "../../../job";
import type { Policy } from "../../../policy/policy";
import { VaultAccess } from "../../../stores/vault/access";
import { readIfThere } from "../../../system/files";
import { appFindings } from "../../vault/github-app";
import type { Finding } from "./finding";
import type { Patient } from "./host";

const WAIT = 5000;

/** The key is read as the hook reads it, and the server is the one that the runner is registered with. */
export async function checkApp(policy: Policy, { env, file }: Patient, job: Job): Promise<Finding[]> {
  if (!policy.github) return [];
  const check = "github";
  const registration = file?.isDotEnv ? readIfThere(join(dirname(file.path), ".runner")) : undefined;
  const server = digText(parseJson((registration && decodeText(registration)) ?? ""), "gitHubUrl");
  let access: VaultAccess | undefined;
  const identity = {
    settings: policy,
    env,
    credential: credentialOnDisk(policy),
    idToken: () => Promise.resolve(""),
  };
  const found = await appFindings(policy, { GITHUB_SERVER_URL: server, ...env }, (deadline) =>
    (access ??= new VaultAccess(identity)).guardSession(job, undefined, deadline),
  );
  await access?.close(undefined, new Deadline(WAIT));
  if (found.length === 0)
    return [{ check, message: "the App has each installation and permission that the rules name" }];
  return found.map(({ message, fix }) => ({ check, message, fix }));
}
