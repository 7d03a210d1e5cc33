import { resolve } from "node:path";
import { asFault } from "../base/fault";
import type { Env } from "../base/files";
import { shellQuote } from "../base/text";
import { findUser } from "../base/users";
import { mayAskPerson } from "../policy/needs";
import type { Policy } from "../policy/policy";
import { unlessSwappable } from "../system/trusted";
import { PREPARE_SECONDS, waitSeconds, type GitLabSettings } from "./config";
import { Engine } from "./engine";
import { asUser, verifyUser } from "./job-user";
import { DEFAULT_RUNNER_CONFIG, readRunnerConfig } from "./runner-config";

interface Finding {
  message: string;
  fix?: string;
  advice?: string;
}

function attempt(work: () => Finding[], fix: string): Finding[] {
  try {
    return work();
  } catch (error) {
    const { message, hint } = asFault(error);
    return [{ message, fix: hint ?? fix }];
  }
}

function ofExecutor(
  policy: Policy,
  { executor, user, users }: GitLabSettings,
  path: string,
  env: Env,
): Finding[] {
  if (executor !== "shell") {
    const { failure } = new Engine(executor, env).attempt("ps", "--quiet");
    return [
      failure
        ? { message: `${executor} does not work: ${failure}`, fix: `Install and start ${executor}.` }
        : { message: `${executor} works` },
    ];
  }
  const ofUser = (name: string): Finding[] => {
    verifyUser(name, policy, path);
    const log = policy.audit?.file && resolve(policy.folder, policy.audit.file);
    if (log && asUser(findUser(name), '[ -w "$0" ] || [ -O "$0" ]', log))
      return [
        {
          message: `${name} can change the audit log`,
          fix: unlessSwappable(log, `chown root: ${shellQuote(log)} && chmod 640 ${shellQuote(log)}`),
        },
      ];
    return [{ message: `${name} can neither read the key nor change the policy` }];
  };
  return [
    ...(users ?? [user ?? ""]).flatMap((name) => attempt(() => ofUser(name), "Correct gitlab.user.")),
    ...(users
      ? []
      : [
          {
            message: `jobs that run at once share the user ${user}, and can read each other's secrets`,
            advice: "List one user for each such job in gitlab.users.",
          },
        ]),
  ];
}

function ofRunner(
  policy: Policy,
  { runner_config: path = DEFAULT_RUNNER_CONFIG, users }: GitLabSettings,
): Finding[] {
  const config = readRunnerConfig(path);
  if (!config)
    return [
      {
        message: `there is no ${path}, so the runner's time limit is not checked`,
        advice: "Name the runner's config.toml in gitlab.runner_config.",
      },
    ];
  const ours = config.runners.filter(({ isOurs }) => isOurs);
  if (ours.length === 0)
    return [
      {
        message: `no runner in ${path} calls jobguard`,
        fix: "Add the section that `jobguard install --gitlab` prints.",
      },
    ];
  const needed = policy.allow.some(mayAskPerson) || policy.approval ? waitSeconds(policy) : 0;
  const allowed = Math.min(...ours.map(({ prepareSeconds }) => prepareSeconds ?? PREPARE_SECONDS));
  const atOnce = Math.min(
    config.concurrent,
    ours.reduce((sum, { limit }) => sum + limit, 0),
  );
  return [
    allowed < needed
      ? {
          message: `prepare_exec_timeout ends a job's wait after ${allowed} s, and approval.timeout needs ${needed} s`,
          fix: `Set prepare_exec_timeout = ${needed + PREPARE_SECONDS} under [runners.custom] in ${path}.`,
        }
      : { message: `${path} calls jobguard, and gives it time enough` },
    ...(users && users.length < atOnce
      ? [
          {
            message: `the runner takes ${atOnce} jobs at once, and those past ${users.length} wait for a user`,
            advice: "Add to gitlab.users, or set the runner's limit.",
          },
        ]
      : []),
  ];
}

/** What `doctor` checks on a GitLab runner's host. */
export function checkGitLab(policy: Policy, path: string, env: Env): (Finding & { check: string })[] {
  const { gitlab } = policy;
  if (!gitlab) return [];
  const findings = [
    ...ofExecutor(policy, gitlab, path, env),
    ...attempt(() => ofRunner(policy, gitlab), "Correct the runner's config.toml."),
    ...(gitlab.url
      ? []
      : [
          {
            message: "there is no gitlab.url, so a merge request cannot be told from a push or a fork",
            advice: "Set gitlab.url in the policy.",
          },
        ]),
  ];
  return findings.map((finding) => ({ check: "gitlab", ...finding }));
}
