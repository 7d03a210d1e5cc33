import { Option } from "commander";
import { Fault } from "../base/fault";
import { validate, type Options } from "../youshallnotpass/validate";
import { say, type Register } from "./context";

const REQUIRED = Symbol("required");
const withCustom = (name: string): string[] => [name, `CUSTOM_ENV_${name}`];

/** Each flag, the variables that stand in for it (the first that is set wins), and its default. */
const FLAGS: [flag: string, variables: string[], fallback?: string | typeof REQUIRED][] = [
  ["ci-job-image", withCustom("CI_JOB_IMAGE")],
  ["ci-project-path", withCustom("CI_PROJECT_PATH"), REQUIRED],
  ["ci-project-namespace", withCustom("CI_PROJECT_NAMESPACE"), REQUIRED],
  ["ci-pipeline-id", withCustom("CI_PIPELINE_ID"), "0"],
  ["ci-job-script", ["RUNNER_SCRIPT"]],
  ["ci-job-name", withCustom("CI_JOB_NAME")],
  ["ci-user-email", ["CI_USER_EMAIL", "CUSTOM_ENV_GITLAB_USER_EMAIL"], "shared"],
  ["ci-platform", [], "gitlab"],
  ["check-type", [], "all"],
  ["vault-addr", ["VAULT_ADDR"], REQUIRED],
  ["vault-external-addr", ["VAULT_EXTERNAL_ADDR"]],
  ["vault-client", ["VAULT_CLIENT"], "Hashicorp"],
  ["vault-root", ["YOUSHALLNOTPASS_VAULT_ROOT"], "cicd"],
  ["vault-role", ["VAULT_ROLE"]],
  ["vault-login-path", ["VAULT_LOGIN_PATH"]],
  ["vault-token", ["VAULT_TOKEN"]],
  ["jwt-token", [...withCustom("VAULT_ID_TOKEN"), ...withCustom("CI_JOB_JWT")]],
  ["pre-validation-token", ["YOUSHALLNOTPASS_PREVALIDATION_TOKEN"]],
  ["timeout", ["YOUSHALLNOTPASS_TIMEOUT"], "120"],
];

export const validateToken: Register = (program, context) => {
  const { env } = context;
  const command = program
    .command("validate-token")
    .alias("validate")
    .description("stand in for YouShallNotPass's command of that name");
  const flags = FLAGS.map(([flag, variables, fallback]) => {
    const help = [
      variables.length > 0
        ? `as in YouShallNotPass; or set ${variables.join(" or ")}`
        : "as in YouShallNotPass",
      fallback === REQUIRED ? "(required)" : fallback && `(default: ${fallback})`,
    ]
      .filter(Boolean)
      .join(" ");
    const option = new Option(`--${flag} <value>`, help);
    command.addOption(option);
    return { name: option.attributeName(), flag, variables, fallback };
  });
  command.action(async (given: Record<string, string | undefined>) => {
    const entries = flags.map(({ name, flag, variables, fallback }) => {
      const value = given[name] || variables.map((variable) => env[variable]).find(Boolean) || fallback;
      if (value === REQUIRED) throw new Fault("usage", `--${flag} or ${variables[0]} is required`);
      return [name, value];
    });
    context.status = (await validate(Object.fromEntries(entries) as Options, env, say)) ? 0 : 1;
  });
};
