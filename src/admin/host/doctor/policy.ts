import { isAbsolute, resolve } from "node:path";
import { count } from "../../../base/text";
import { DEFAULT_POLICY, PolicyFile } from "../../../policy/load";
import type { Policy } from "../../../policy/policy";
import { PolicyFault, showProblem } from "../../../policy/problem";
import { readIfThere, under } from "../../../system/files";
import { expectTrustedParts } from "../../../system/trusted-policy";
import { includeAll, showDigests, type Digests } from "../../policy/digests";
import { policyOf } from "../policy-choice";
import { failure, type Finding } from "./finding";
import { installAgain } from "./fixes";
import type { Patient } from "./patient";

const check = "policy";
/** Finds `gitlab:` or `"gitlab":` at the start of a line, even in a policy that does not parse. */
const GITLAB_SECTION = /^["\s]*gitlab"?:/m;

/** The policy with its own rules. An image's includes are looked for in the image. */
export function openPolicy(path: string, root: string | undefined): { file: PolicyFile; policy: Policy } {
  const file = new PolicyFile(path);
  const policy = file.validate();
  policy.include = policy.include?.map((entry) =>
    typeof entry === "string" && isAbsolute(entry) ? under(root, entry) : entry,
  );
  return { file, policy };
}

export const digestFindings = (digests: Digests | undefined): Finding[] =>
  digests ? [{ check: "digest", message: showDigests(digests), ...digests }] : [];

export function policyFailures(error: unknown): Finding[] {
  const fix = "Correct the policy, and test it with `jobguard check`.";
  return error instanceof PolicyFault
    ? error.problems.map((problem) => ({ check, message: showProblem(problem), fix }))
    : [failure(check, error, fix)];
}

function ofAnotherPolicy(patient: Patient, path: string, isByFlag: boolean): Finding[] {
  const used = patient.env.JOBGUARD_POLICY ?? DEFAULT_POLICY;
  if (!patient.file?.isDotEnv || resolve(used) === path) return [];
  const message = `the runner's jobs are judged by ${used}, and not by ${path}`;
  return [{ check, message, [isByFlag ? "advice" : "fix"]: installAgain(patient, path) }];
}

export interface Examined {
  /** As it is found now. Absent if root may not read it. */
  path?: string;
  policy?: Policy;
  isForGitLab?: boolean;
  findings: Finding[];
}

export async function checkPolicy(patient: Patient, given: string | undefined): Promise<Examined> {
  const { host, root, shellPolicy } = patient;
  const examined: Examined = { findings: [] };
  try {
    const [flag, shell] = [given, shellPolicy].map((each) => (each ? resolve(each) : undefined));
    const { path: chosen, owners, doubt } = policyOf(host, { flag, shell });
    // Not even a fix may be made from a file that a job chose.
    if (doubt) throw doubt;
    examined.findings.push(...ofAnotherPolicy(patient, chosen, Boolean(flag)));
    const path = (examined.path = under(root, chosen));
    examined.isForGitLab = GITLAB_SECTION.test(readIfThere(path)?.toString() ?? "");
    const { file, policy } = openPolicy(path, root);
    expectTrustedParts(policy, owners, root);
    const digests = await includeAll(file, policy, () => Promise.resolve({}));
    const rules = count(policy.deny.length + policy.allow.length, "rule");
    examined.findings.push({
      check,
      message: `${path} is valid: ${rules}, mode ${policy.mode ?? "enforce"}`,
    });
    examined.findings.push(...digestFindings(digests()));
    return { ...examined, policy, isForGitLab: Boolean(policy.gitlab) };
  } catch (error) {
    return { ...examined, findings: [...examined.findings, ...policyFailures(error)] };
  }
}
