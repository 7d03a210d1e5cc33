import { enforce, LIMITS } from "../limits";
import type { Delivery } from "../platform";
import type { Rule } from "../policy/policy";
import { checkTogether, fetchSecrets } from "../secrets/fetch";
import { planMasks } from "../secrets/masks";
import { fillReference } from "../secrets/path";
import type { Reference } from "../secrets/reference";
import type { Secret } from "../secrets/secret";
import { cloudStores } from "../stores/clouds";
import type { Connection } from "../stores/vault/connection";
import { DEFAULT_LEASE, extendForJob, kvMountOf, runKey, VaultStore } from "../stores/vault/index";
import type { Session } from "../stores/vault/client";
import type { Run } from "./run";
import { vaultOf } from "./vault";

const secret = (name: string, text: string, more?: Partial<Secret>): Secret => ({
  name,
  value: Buffer.from(text),
  ...more,
});

function tokenVariables(token: string, { addresses, namespace, ca }: Connection): Secret[] {
  return [
    secret("VAULT_TOKEN", token),
    secret("VAULT_ADDR", addresses[0], { mask: false }),
    ...(namespace ? [secret("VAULT_NAMESPACE", namespace, { mask: false })] : []),
    ...(ca ? [secret("VAULT_CACERT", ca, { mask: false, file: true })] : []),
  ];
}

/** Fetches all that the rule gives the job, and masks it. Any failure fails the whole. */
export async function gatherSecrets(
  run: Run,
  rule: Rule,
  references: Record<string, Reference>,
): Promise<Delivery> {
  enforce(LIMITS.secrets, Object.keys(references).length, "the job");
  await run.establish(false);
  const { job, settings, env, deadline, platform } = run;
  const filled = Object.entries(references).map(
    ([name, each]) => [name, fillReference(each, job, settings.pool)] as const,
  );

  const session: Session = (...request) => vaultOf(run).session(job, rule, deadline)(...request);
  const vault = new VaultStore(session, settings.vault);
  const clouds = cloudStores({
    settings,
    env,
    deadline,
    job,
    idToken: (audience) => platform.idToken(audience, deadline),
  });
  const parts = await Promise.all([
    fetchSecrets(Object.fromEntries(filled), (name) =>
      name === "vault" ? Promise.resolve(vault) : clouds[name](),
    ),
    rule.export_aws ? clouds.aws().then((aws) => aws.variables()) : [],
    rule.run_key
      ? runKey(session, kvMountOf(settings.vault), job, deadline).then((key) => [
          secret("JOBGUARD_RUN_KEY", key),
        ])
      : [],
  ]);
  const secrets = parts.flat();

  // Revoking the token would end its leases too, so such a token lives until the job is done.
  let keptToken: string | undefined;
  if (rule.export_token || vault.leases.length > 0) {
    const token = await vaultOf(run).token(job, rule, deadline);
    for (const warning of await extendForJob(
      session,
      token,
      vault.leases,
      settings.vault?.lease ?? DEFAULT_LEASE,
    ))
      run.warn(warning);
    if (rule.export_token) secrets.push(...tokenVariables(token.value, vaultOf(run).client.connection));
    if (token.owned) keptToken = token.value;
  }
  checkTogether(secrets);

  const hidden = keptToken && !rule.export_token ? [secret("the Vault token", keptToken)] : [];
  const { masks, warnings } = planMasks([...secrets, ...hidden], platform.derivesMasks);
  platform.mask(masks);
  for (const warning of warnings) run.warn(warning);
  return { secrets, keptToken };
}
