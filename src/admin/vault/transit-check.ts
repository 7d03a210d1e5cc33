import { dig, digList, digText } from "../../base/json";
import type { Settings } from "../../policy/policy";
import type { HostAuth } from "../../policy/schema/vault-auth";
import { encodePath } from "../../stores/vault/client";
import { authMount } from "../../stores/vault/login";
import { MOST_BEHIND, signPath, signPolicy } from "../../stores/vault/signing-key";
import type { Browser } from "./browser";
import { readSigningKey } from "./keys/signing";
import { POLICIES } from "./marks";
import { Forbidden, ifAllowed } from "./refusals";

// What `check --vault` can tell of the `transit` login: of the key, which set-up makes, and of the hosts' role, which
// the admin writes.

interface Finding {
  level: "error" | "warning";
  message: string;
}

const error = (message: string): Finding[] => [{ level: "error", message }];
const warning = (message: string): Finding[] => [{ level: "warning", message }];

async function ofKey(browser: Browser, pool: string, mount: string): Promise<Finding[]> {
  const setup = "Run `jobguard vault setup`";
  const { versions } = await readSigningKey(browser, pool);
  if (versions.length === 0) return error(`Vault has no Transit key for this pool. ${setup}`);
  const granted = digText(await browser.read(POLICIES + signPolicy(pool)), "policy");
  if (!granted?.includes(`"${signPath(pool)}"`))
    return error(`the Vault policy ${signPolicy(pool)} is missing, or does not let hosts sign. ${setup}`);
  const config =
    dig(await browser.read("sys/auth"), `${mount}/`) && (await browser.read(`auth/${mount}/config`));
  const trusted = digList(config, "jwt_validation_pubkeys").map((pem) => String(pem).trim());
  const behind = versions.toReversed().findIndex(({ pem }) => trusted.includes(pem.trim()));
  if (behind < 0 || behind > MOST_BEHIND)
    return error(`${mount} does not trust the pool's Transit key. ${setup}`);
  return behind > 0 ? warning(`a rotation of the Transit key stopped halfway. ${setup}`) : [];
}

async function nameOfRoleId(browser: Browser, roles: string, id: string): Promise<string | undefined> {
  for (const name of await browser.list(roles))
    if (digText(await browser.read(encodePath(`${roles}/${name}/role-id`)), "role_id") === id) return name;
  return undefined;
}

async function ofRole(browser: Browser, pool: string, host: HostAuth): Promise<Finding[]> {
  const { method, mount = method, role_id } = host;
  const type = digText(await browser.read("sys/auth"), `${mount}/`, "type");
  if (!type) return error(`Vault has no login mount ${mount}, at which the hosts log in`);
  // One plugin serves both of these types, and an external one has a name of the admin's choice.
  if (!type.includes(method) && !(method === "jwt" && type === "oidc"))
    return error(`the hosts log in with ${method}, but the mount ${mount} is of the type ${type}`);
  const roles = `auth/${mount}/${method === "cert" ? "certs" : "role"}`;
  const name = role_id ? await nameOfRoleId(browser, roles, role_id) : host.role;
  if (!name)
    return role_id
      ? error(`no role in ${roles} has the hosts' role_id`)
      : warning("the hosts' role is not checked, since vault.auth.host names none");
  const role = await browser.read(encodePath(`${roles}/${name}`));
  if (!role) return error(`Vault has no role ${roles}/${name}, to which the hosts log in`);
  const sign = signPolicy(pool);
  const policies = digList(role, "token_policies").map(String);
  const others = policies.filter((policy) => ![sign.toLowerCase(), "default"].includes(policy));
  return [
    // An entity or a group can give the policy too.
    ...(policies.includes(sign.toLowerCase())
      ? []
      : warning(
          `the hosts' role ${name} lacks the Vault policy ${sign}, without which no job gets a secret`,
        )),
    ...(others.length > 0
      ? warning(
          `the hosts' role ${name} also has ${others.join(", ")}, which no rule limits. Give it only ${sign}`,
        )
      : []),
    ...(dig(role, "token_type") === "batch"
      ? warning(`the hosts' role ${name} gives batch tokens, which the hook cannot revoke`)
      : []),
    ...(method === "kubernetes" && host.key && !digText(role, "audience")
      ? warning(`the hosts' role ${name} has no audience, so a step can log in with the pod's usual token`)
      : []),
  ];
}

export async function transitFindings(settings: Settings, browser: Browser): Promise<Finding[]> {
  const [{ pool }, host] = [settings, settings.vault?.auth?.host];
  if (!pool || !host) return [];
  const unlessForbidden = async (what: string, work: Promise<Finding[]>): Promise<Finding[]> => {
    const found = await ifAllowed(work);
    return found instanceof Forbidden ? warning(`${what} is not checked: ${found.message}`) : found;
  };
  return [
    ...(await unlessForbidden("the Transit key", ofKey(browser, pool, authMount(settings)))),
    ...(await unlessForbidden("the hosts' role", ofRole(browser, pool, host))),
  ];
}
