import { inertJson, shellQuote } from "../../base/text";
import { ACCESSOR_VARIABLE, setupWrites } from "./objects";
import type { Planned } from "./plan";

/** The same as a shell script of `vault` commands. */
export function setupScript(plan: Planned, namespace: string | undefined): string {
  const [auth, kv] = [plan.authMount, plan.layout.kvMount];
  const commands = setupWrites(plan).map(([path, { policy, ...rest }]) => {
    if (typeof policy !== "string")
      return `vault write ${shellQuote(path)} - <<'END'\n${inertJson(JSON.stringify(rest, undefined, 2))}\nEND`;
    const flags = Object.entries(rest)
      .map(([key, value]) => ` ${key}=${String(value)}`)
      .join("");
    return `sed "s/${ACCESSOR_VARIABLE}/$accessor/g" <<'END' | vault write ${shellQuote(path)}${flags} policy=-\n${policy}END`;
  });
  return [
    "set -eu",
    ...(namespace
      ? [`export VAULT_NAMESPACE=${shellQuote(namespace)} BAO_NAMESPACE=${shellQuote(namespace)}`]
      : []),
    ...(plan.missing.some(([path]) => path === `sys/mounts/${kv}`)
      ? [
          // Whoever printed this may not have seen Vault. As in set-up itself, a pool that is in use gets no new engine.
          `if ! vault read sys/mounts/${kv}/tune >/dev/null 2>&1; then\n  if vault list auth/${auth}/role >/dev/null 2>&1; then echo 'Vault has no mount ${kv}, and the pool is in use.' >&2; exit 1; fi\n  vault secrets enable -path=${kv} -version=2 kv\nfi`,
        ]
      : []),
    `vault read sys/auth/${auth}/tune >/dev/null 2>&1 || vault auth enable -path=${auth} jwt`,
    `accessor=$(vault read -field=accessor sys/auth/${auth})`,
    ...commands,
    ...plan.removals.map((path) => `vault delete ${shellQuote(path)}`),
  ].join("\n\n");
}
