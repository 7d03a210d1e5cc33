import { Deadline } from "../../../base/deadline";
import type { Env } from "../../../base/files";
import { digText } from "../../../base/json";
import type { Job } from "../../../job";
import { usesVault } from "../../../policy/needs";
import type { Policy, Settings } from "../../../policy/policy";
import type { VaultAccess } from "../../../stores/vault/access";
import { applicantFor, guardApplicant, methodOf, signsClaims } from "../../../stores/vault/applicant";
import { VaultClient } from "../../../stores/vault/client";
import { vaultConnection, type Connection } from "../../../stores/vault/connection";
import { audiencesOf, HostFault } from "../../../stores/vault/login";
import { failure, type Finding } from "./finding";

export const WAIT = 5000;
/** A JWT is backdated by this much. Vault's own leeway is what is left after it. */
const SKEW_SECONDS = 30;
const OWN_ROLE = "Check vault.auth, and the role in Vault: see docs/vault-logins.md.";

/** The starter policy says how to grant, long before it has a secret. */
export const needsVaultCheck = (policy: Policy): boolean =>
  usesVault(policy) || Object.keys(policy.vault ?? {}).some((key) => key !== "grants");

async function checkNode(connection: Connection, address: string): Promise<Finding[]> {
  const check = "vault";
  try {
    // Health is answered in the root namespace only.
    const client = new VaultClient({
      ...connection,
      addresses: [address],
      maxRetries: 0,
      namespace: undefined,
    });
    const { body, reason } = await client.session(undefined, new Deadline(WAIT))(
      "GET",
      "sys/health?standbyok=true&perfstandbyok=true",
    );
    if (body.initialized === false)
      return [{ check, message: `${address} is not initialised`, fix: "Run `vault operator init`." }];
    if (body.sealed === true) return [{ check, message: `${address} is sealed`, fix: "Unseal it." }];
    if (body.replication_dr_mode === "secondary")
      return [{ check, message: `${address} is a DR secondary, which jobs pass over until it is promoted` }];
    if (body.sealed !== false)
      return [
        {
          check,
          message: `${address} does not answer as Vault does: ${reason}`,
          fix: "Correct vault.address.",
        },
      ];
    const skew = Math.abs(Math.round(Date.now() / 1000) - Number(body.server_time_utc));
    const trusted =
      address.startsWith("https:") && connection.route.tls?.rejectUnauthorized ? ", trusted" : "";
    return [
      {
        check,
        message: `${address} is reachable${trusted} and unsealed (version ${digText(body, "version")})`,
      },
      {
        check: "clock",
        message: `this host and ${address} differ by ${skew} s`,
        fix: skew > SKEW_SECONDS ? "Synchronise both clocks with NTP." : undefined,
      },
    ];
  } catch (error) {
    return [failure(check, error, "Check vault.address, DNS, the proxy variables and the firewall.")];
  }
}

export async function checkLogin(
  settings: Settings,
  env: Env,
  access: VaultAccess,
  job: Job,
): Promise<{ works: boolean; findings: Finding[] }> {
  const check = "login";
  if (methodOf(settings) === "oidc") {
    const message = "neither the login nor a rule's grant was tried: only a job has an OIDC token";
    return { works: false, findings: [{ check, message, advice: "Run `jobguard check --vault`." }] };
  }
  // With grants: rules there is no tier, and the guard's own role is the one that every pool has.
  const guard = settings.vault?.grants === "rules" ? guardApplicant(settings) : undefined;
  const { role, claims } = guard ?? applicantFor(settings, job);
  const sent = `as ${role}, with the claims ${JSON.stringify({ aud: audiencesOf(settings, env)[0], ...claims })}`;
  const session = access[guard ? "guardSession" : "session"](job, undefined, new Deadline(WAIT));
  const outcome = await session("GET", "auth/token/lookup-self").then(
    ({ ok, reason }): Finding =>
      ok
        ? { check, message: "Vault accepts the login" }
        : {
            check,
            message: `the token does not work: ${reason}`,
            fix: "Replace it, or give its role the default policy.",
          },
    (error: unknown) =>
      failure(
        check,
        error,
        error instanceof HostFault || !signsClaims(settings) ? OWN_ROLE : "Run `jobguard vault setup`.",
      ),
  );
  return {
    works: !outcome.fix,
    findings: [...(signsClaims(settings) ? [{ check, message: sent }] : []), outcome],
  };
}

export async function checkNodes(
  settings: Settings,
  env: Env,
): Promise<{ isUp: boolean; findings: Finding[] }> {
  try {
    const connection = vaultConnection(settings, env);
    const nodes = await Promise.all(connection.addresses.map((address) => checkNode(connection, address)));
    const findings = nodes.flat();
    if (!connection.route.tls?.rejectUnauthorized)
      findings.push({
        check: "vault",
        message: "VAULT_SKIP_VERIFY turns the TLS check off",
        fix: "Unset it, and set vault.ca_cert.",
      });
    return { isUp: nodes.some(([first]) => !first?.fix), findings };
  } catch (error) {
    return { isUp: false, findings: [failure("vault", error, "Correct the policy's vault: section.")] };
  }
}
