import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Env } from "../../../base/files";
import { credentialPath, POD_TOKEN } from "../../../identity/credential";
import type { Settings } from "../../../policy/policy";
import type { HostAuth } from "../../../policy/schema/vault-auth";
import { rootsVariables } from "../../../single-use/signer";
import { sourceOf } from "../../../stores/aws/host-credentials";
import { vaultVariable } from "../../../stores/vault/address";
import { canUse } from "../../../system/access";
import { under } from "../../../system/files";
import type { Finding } from "./finding";
import { topOf, type Patient } from "./patient";

// With the `transit` login, whoever has the host's identity can sign for any rule. This says where a step has it.

const check = "host";

const open = (how: string, advice: string): Finding => ({
  check,
  message: `a step can log in as this host, and sign for any rule: ${how}`,
  advice,
});

const ONE_JOB = "Make the runner single-use, or give each job a new machine and set consume_key.";
const BLOCK_IT =
  "Let only root reach that address, on a single-use or GitLab runner. See docs/vault-logins.md.";

/** A GitLab job gets none of the runner's variables. */
function ofAws(patient: Patient, settings: Settings, env: Env): Finding[] {
  const source = sourceOf(env);
  const even = patient.singleUse ? ", even on a single-use runner" : "";
  if (source === "instance")
    return [
      open(
        `it can ask the metadata service for the same credentials${even}, unless a firewall stops it`,
        BLOCK_IT,
      ),
    ];
  if (source === "container")
    return [open(`it can ask the container's agent for the same credentials${even}`, BLOCK_IT)];
  if (source === "web identity")
    return ofFile(patient, settings, env.AWS_WEB_IDENTITY_TOKEN_FILE ?? "", false);
  const advice = "Use a login whose credential is a file.";
  return settings.gitlab
    ? [{ check, message: "the AWS keys are in the runner's variables, which no job gets" }]
    : [open(`it has the runner's variables, and so AWS_SECRET_ACCESS_KEY${even}`, advice)];
}

function ofFile(patient: Patient, settings: Settings, path: string, isNamed: boolean): Finding[] {
  const { user, singleUse } = patient;
  if (isNamed && settings.vault?.auth?.consume_key && !singleUse)
    return [{ check, message: `the hook deletes ${path} before any step` }];
  // GitLab's executor refuses a job whose user could read a file that the policy names.
  if (isNamed && settings.gitlab) return [{ check, message: `no job's user may read ${path}` }];
  if (singleUse && user && !canUse(user, path, topOf(patient), "read"))
    return [{ check, message: `root logs in for the hook, and no step can read ${path}` }];
  const advice = singleUse ? "Give that file to root alone." : ONE_JOB;
  return [
    open(`it can read ${path}`, isNamed ? advice : `Name the file in the policy if you can. ${advice}`),
  ];
}

function ofPod(patient: Patient, settings: Settings): Finding[] {
  const path = credentialPath(settings) ?? POD_TOKEN;
  if (path === POD_TOKEN) {
    const advice = "Log in with a copy of a projected token, and set consume_key. See docs/vault-logins.md.";
    return [open("it can read the pod's usual token", advice)];
  }
  const alsoUsual = existsSync(under(patient.root, POD_TOKEN)) && [
    open(
      "it can read the pod's usual token, which a role with no audience takes too",
      "Set the role's audience, and automountServiceAccountToken: false.",
    ),
  ];
  return [...ofFile(patient, settings, path, true), ...(alsoUsual || [])];
}

/** Those that say how to reach Vault or AWS. */
const OF_LOGIN = /^(?:VAULT_|BAO_|AWS_|SSL_CERT_|NODE_EXTRA_CA_CERTS$|(?:https?|no)_proxy$)/i;

function passedOver({ env, file }: Patient, roots: Env): Finding[] {
  const names = Object.keys(env).filter((name) => OF_LOGIN.test(name) && env[name] !== roots[name]);
  const message = `root logs in for the hook without ${names.join(", ")}, since it takes no variable from ${file?.path}`;
  const advice = "If the login needs one, say it in the policy, or with Environment= in the runner's unit.";
  return names.length > 0 ? [{ check, message, advice }] : [];
}

function ofMethod(patient: Patient, settings: Settings, { method }: HostAuth, env: Env): Finding[] {
  if (method === "aws") return ofAws(patient, settings, env);
  if (method === "kubernetes") return ofPod(patient, settings);
  const [named, inVariable] = [credentialPath(settings), vaultVariable(env, "CLIENT_KEY")];
  if (named) return ofFile(patient, settings, named, true);
  if (inVariable) return ofFile(patient, settings, resolve(settings.folder, inVariable), false);
  return vaultVariable(env, "CLIENT_KEY_BYTES") && !settings.gitlab
    ? [open("it has the runner's variables, and so the client's key", "Name a file in vault.client_key.")]
    : [];
}

export function checkHostIdentity(patient: Patient, settings: Settings): Finding[] {
  const host = settings.vault?.auth?.host;
  if (!host) return [];
  const roots = patient.singleUse && process.getuid?.() === 0 && rootsVariables(patient.singleUse);
  return [
    ...ofMethod(patient, settings, host, roots || patient.env),
    ...(roots ? passedOver(patient, roots) : []),
  ];
}
