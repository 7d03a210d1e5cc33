import { optionalSettings } from "../admin/policy/load";
import { personalSession } from "../admin/vault/session";
import { Deadline } from "../base/deadline";
import { parseDuration } from "../base/duration";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { requestIdToken } from "../identity/oidc";
import { PolicyFile } from "../policy/load";
import { pathMistake } from "../secrets/path";
import { splitKey, type SecretStore } from "../secrets/reference";
import { ensureValue } from "../steps/ensure";
import { generate } from "../steps/generate";
import { cloudStores } from "../stores/clouds";
import type { Editable } from "../stores/editable";
import { VaultEditable } from "../stores/vault/editable";
import { POLICY_FLAG, type Register } from "./context";
import { openTarget, targetFlags, type Target } from "./step-io";

const STORE_WAIT = 60_000;
/** Splits `aws:db#password` into `aws` and `db#password`. The store can be left out. */
const STORE_AND_PLACE = /^(?:(vault|aws|azure):)?(.*)$/s;

interface Options extends Target {
  lifetime: string;
  renewBefore: string;
  policy?: string;
}

function openStore(store: SecretStore, env: Env, policy: string | undefined): Promise<Editable> {
  // A step has only its own job's token, and reads the policy that the hook has just read.
  const isStep = Boolean(env.GITHUB_ACTIONS ?? env.GITLAB_CI);
  const settings = optionalSettings(
    env,
    policy,
    isStep ? ({ path }) => new PolicyFile(path).validate() : undefined,
  );
  if (store === "vault") return Promise.resolve(new VaultEditable(personalSession(settings, env)));
  const deadline = new Deadline(STORE_WAIT);
  return cloudStores({
    settings,
    env,
    deadline,
    idToken: (audience) => requestIdToken(env, audience, deadline),
  })[store]();
}

export const ensure: Register = (program, { env }) => {
  targetFlags(program.command("ensure"))
    .description("give a stored credential while it is valid, else make a new one and store it")
    .argument("<ref>", "a Vault path, aws:NAME or azure:NAME, with #key (default: value)")
    .argument("<command...>", "after --, what prints a new credential")
    .requiredOption("--lifetime <duration>", "how long a new credential is valid, such as 90d")
    .option("--renew-before <duration>", "replace it this long before it expires", "0s")
    .option(...POLICY_FLAG)
    .action(async (ref: string, command: string[], options: Options) => {
      const [, store = "vault", place = ""] = STORE_AND_PLACE.exec(ref) ?? [];
      const { path, key } = splitKey(place);
      const mistake = pathMistake(store as SecretStore, path);
      if (mistake || !path) throw new Fault("usage", mistake ?? "the reference has no path");
      const [lifetime, renewBefore] = [parseDuration(options.lifetime), parseDuration(options.renewBefore)];
      if (lifetime === undefined || renewBefore === undefined || renewBefore >= lifetime) {
        throw new Fault(
          "usage",
          "--lifetime and --renew-before must be durations such as 90d and 14d, the first the longer",
        );
      }
      const send = openTarget(options, env);
      const credential = {
        path,
        key: key || "value",
        lifetime,
        renewBefore,
        generate: () => generate(command),
      };
      const value = Buffer.from(
        await ensureValue(() => openStore(store as SecretStore, env, options.policy), credential),
      );
      send(value, value);
    });
};
