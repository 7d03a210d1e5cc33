import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import type { User } from "../../base/users";
import { DEFAULT_POLICY } from "../../policy/load";
import { edit, type Change } from "../../system/change";
import { under } from "../../system/files";

/** What a first policy is made from. */
export interface Starter {
  /** Who writes the audit log, unless that is root. */
  owner?: User;
  gitlab?: { user: string; url?: string };
}

function gitlabSection({ user, url }: NonNullable<Starter["gitlab"]>): string {
  return `
gitlab:
  executor: shell
  user: ${JSON.stringify(user)}
  # Without its URL, a merge request cannot be told from a push or from a fork's.
  ${url ? `url: ${JSON.stringify(url)}` : "# url: https://gitlab.example.com"}
`;
}

function starterPolicy(auditFile: string, { gitlab }: Starter): string {
  return `version: 1

# In audit mode every job runs, and the audit log shows what the rules would have done.
# Get rules from that log with \`jobguard suggest\`, test them with \`jobguard check\`, then set this to enforce.
mode: audit

pool: default

# \`jobguard vault setup\` lets each named rule read its own secrets, and nothing else.
vault:
  grants: rules

audit:
  file: ${auditFile}
${gitlab ? gitlabSection(gitlab) : ""}
# allow:
#   - name: build
#     repository: acme/app
#     ${gitlab ? "ref_protected: true" : "workflow: build.yml"}
`;
}

export const auditFileFor = (policy: string): string =>
  policy === DEFAULT_POLICY ? "/var/log/jobguard/audit.jsonl" : join(dirname(policy), "audit.jsonl");

export function starterChanges(root: string | undefined, policy: string, starter: Starter): Change[] {
  const path = under(root, policy);
  return existsSync(path)
    ? []
    : edit(
        path,
        Buffer.from(starterPolicy(auditFileFor(policy), starter)),
        "write a starter policy, in audit mode, to",
      );
}
