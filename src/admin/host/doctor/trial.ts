import { accessSync, closeSync, constants, existsSync, openSync } from "node:fs";
import { dirname } from "node:path";
import { Deadline } from "../../../base/deadline";
import { causeOf, Fault } from "../../../base/fault";
import type { Env } from "../../../base/files";
import { credentialOnDisk } from "../../../identity/credential";
import { ORIGINS, type Job } from "../../../job";
import { COLLECTOR_WAIT } from "../../../pipeline/report";
import { exampleOf } from "../../../policy/example";
import type { Policy } from "../../../policy/policy";
import { probeCollector } from "../../../report/collector";
import { fill, insertsOf } from "../../../secrets/path";
import { VaultAccess } from "../../../stores/vault/access";
import { readVaultText } from "../../../stores/vault/document";
import { VaultStore } from "../../../stores/vault/store";
import { RootSigner } from "../../../stores/vault/transit/root-signer";
import { forEachOrigin, includeAll, type Documents } from "../../policy/digests";
import { appFindings } from "../../vault/github-app";
import { auditLogOf } from "./disks";
import { failure, type Finding } from "./finding";
import { checkGrants, cloudFindings } from "./grants";
import { digestFindings, openPolicy, policyFailures } from "./policy";
import { checkLogin, checkNodes, needsVaultCheck, WAIT } from "./vault";

// What a job's hook does, done as the runner's user, with its Node and its variables. No value leaves this process.

export interface Trial {
  /** The policy. */
  path: string;
  root?: string;
  /** The repository that the first login claims. */
  repository: string;
  opensLog: boolean;
  skipsApp?: boolean;
  /** On a single-use runner, the credentials that root would hand over. */
  copies?: Record<string, string>;
  /** There, with the `transit` login, the socket at which root signs. */
  rootSigner?: string;
}

/** Owner and mode do not show an ACL, a read-only mount or an immutable file. */
function tryLog(path: string | undefined): Finding[] {
  try {
    if (path && existsSync(path))
      closeSync(openSync(path, constants.O_WRONLY | constants.O_APPEND | constants.O_NONBLOCK));
    else if (path) accessSync(dirname(path), constants.W_OK);
    return [];
  } catch (error) {
    const message = `the runner's user cannot write ${path}: ${causeOf(error)}`;
    return [{ check: "audit", message, fix: "Let that user append to it." }];
  }
}

async function tryCollector(policy: Policy, env: Env): Promise<Finding[]> {
  const url = policy.audit?.url;
  if (!url) return [];
  const reason = await probeCollector(url, policy, env, new Deadline(COLLECTOR_WAIT));
  const message = reason ?? `the audit collector ${new URL(url).origin} takes a line`;
  return [{ check: "audit", message, fix: reason && "Check audit.url, audit.headers and the collector." }];
}

type FromVault = (place: string) => Promise<Documents>;

/** Gives the documents at a place. Where it has `${origin}`, only the jobs of an origin that has none are refused. */
function includer(policy: Policy, access: () => VaultAccess, job: Job, findings: Finding[]): FromVault {
  return async (place) => {
    const documents: Documents = {};
    const isByOrigin = insertsOf(place).includes("origin");
    for (const origin of isByOrigin ? ORIGINS : (["internal"] as const)) {
      const store = new VaultStore(
        access().guardSession({ ...job, origin }, undefined, new Deadline(WAIT)),
        policy.vault,
      );
      try {
        const text = await readVaultText(store, fill(place, { origin }, policy.pool), "policy");
        Object.assign(documents, isByOrigin ? { [origin]: text } : forEachOrigin(text));
      } catch (error) {
        const { message, fix } = failure(
          "policy",
          error,
          "Store that document, and run `jobguard vault setup`.",
        );
        const isAbsent = origin !== "internal" && error instanceof Fault && error.code === "secret-missing";
        const whose = isByOrigin ? `each job of the origin ${origin}` : "every job";
        findings.push({
          check: "policy",
          message: `${whose} is refused: cannot include ${place}: ${message}`,
          [isAbsent ? "advice" : "fix"]: fix,
        });
      }
    }
    return documents;
  };
}

async function tryApp(policy: Policy, env: Env, access: () => VaultAccess, job: Job): Promise<Finding[]> {
  if (!policy.github) return [];
  const check = "github";
  const found = await appFindings(policy, env, (deadline) => access().guardSession(job, undefined, deadline));
  return found.length === 0
    ? [{ check, message: "the App has each installation and permission that the rules name" }]
    : found.map(({ message, fix }) => ({
        check,
        message,
        fix,
        advice: fix ? undefined : "Run a job to try it.",
      }));
}

async function loadAsJob(trial: Trial, fromVault: FromVault, findings: Finding[] = []): Promise<Policy> {
  const { file, policy } = openPolicy(trial.path, trial.root);
  policy.copies = trial.copies && new Map(Object.entries(trial.copies));
  const digests = await includeAll(file, policy, fromVault);
  findings.push(...digestFindings(digests()));
  return policy;
}

/** The rules in Vault can only be read once the login works. */
async function tryServers(
  trial: Trial,
  local: Policy,
  env: Env,
  access: () => VaultAccess,
): Promise<Finding[]> {
  const { repository } = trial;
  const job = exampleOf({ repository, event: "push", ref: "refs/heads/main", runner: "jobguard-doctor" });
  const nodes = needsVaultCheck(local) ? await checkNodes(local, env) : undefined;
  const login = nodes?.isUp ? await checkLogin(local, env, access(), job) : undefined;
  const findings = [...(nodes?.findings ?? []), ...(login?.findings ?? [])];
  const noteInvalid = (error: unknown): Policy => {
    findings.push(...policyFailures(error));
    return local;
  };
  const policy = login?.works
    ? await loadAsJob(trial, includer(local, access, job, findings), findings).catch(noteInvalid)
    : local;
  return [
    ...findings,
    ...(login?.works ? await checkGrants(policy, access()) : []),
    ...cloudFindings(policy),
    ...(trial.skipsApp ? [] : await tryApp(policy, env, access, job)),
  ];
}

export async function tryAsJob(trial: Trial, env: Env): Promise<Finding[]> {
  const findings: Finding[] = [];
  let opened: VaultAccess | undefined;
  const rootSigner = trial.rootSigner ? new RootSigner(trial.rootSigner) : undefined;
  try {
    const settings = await loadAsJob(trial, () => Promise.resolve({}));
    const identity = {
      settings,
      env,
      credential: credentialOnDisk(settings),
      idToken: () => Promise.resolve(""),
      rootSigner,
    };
    if (trial.opensLog) findings.push(...tryLog(auditLogOf(trial.root, settings)));
    findings.push(...(await tryCollector(settings, env)));
    findings.push(...(await tryServers(trial, settings, env, () => (opened ??= new VaultAccess(identity)))));
  } catch (error) {
    findings.push(...policyFailures(error));
  }
  const left = await opened?.close(undefined, new Deadline(WAIT));
  await rootSigner?.close(new Deadline(WAIT));
  const advice = "Give its role the default policy.";
  return left
    ? [...findings, { check: "login", message: `a token is left to expire: ${left}`, advice }]
    : findings;
}
