import { Fault } from "../../../base/fault";
import { digText, isFields, type Fields } from "../../../base/json";
import { methodOf } from "../../../stores/vault/applicant";
import { GUARD_ROLE, RULE_ROLE_PREFIX } from "../../../stores/vault/grant";
import { transitMount } from "../../../stores/vault/signing-key";
import { recordPath } from "../keys/record";
import { KEY_TYPE, signingKeyPath } from "../keys/signing";
import { isSetupsName, namedRoles } from "../login-mount";
import { marked, markOf, POLICIES, policyName, type Write } from "../marks";
import { accessorTemplate, setupWrites } from "../objects";
import type { Planned } from "../plan";
import { block, code, comments, expression, heredoc, identifier, type Code } from "./hcl";
import { rolesIn, terraformGuards, withRecorded } from "./terraform-guards";

/** What the resources of one pool share. */
export interface Module {
  plan: Planned;
  /** The start of each name. */
  id: string;
  namespace?: Code;
}

const BACKEND = "vault_jwt_auth_backend";
const ENDPOINT = "vault_generic_endpoint";
/** The settings of a login mount that the provider has, and keeps as Vault gives them. */
const MOUNT_SETTINGS = [
  ...["bound_issuer", "default_role", "jwt_supported_algs", "jwt_validation_pubkeys"],
  ...["oidc_discovery_url", "oidc_discovery_ca_pem"],
];

const signs = ({ policy, layout }: Planned): boolean => methodOf(policy) === "transit" && !layout.oidc;

const resource = ({ namespace }: Module, address: string, attributes: object, nested?: string[]): string =>
  block(`resource "${address.replace(".", '" "')}"`, { namespace, ...attributes }, nested);

/** Any request to Vault, for what the provider has no resource for. */
const endpoint = (module: Module, name: string, path: string, body: Fields, more: object): string =>
  resource(module, `${ENDPOINT}.${name}`, {
    ...{ path, ignore_absent_fields: true, ...more },
    data_json: code(`jsonencode(${expression(body)})`),
  });

/** The mount follows the key's latest version, so a plan after `vault setup --rotate` is empty. */
function signingKey(module: Module): string[] {
  const { plan, id, namespace } = module;
  const [{ pool }, engine] = [plan.layout, `vault_mount.${id}-transit`];
  const path = signingKeyPath(pool);
  return [
    resource(module, engine, { path: transitMount(pool), type: "transit", description: markOf({ pool }) }),
    comments("The key goes with its engine. Vault would have to be told that it may be deleted by itself."),
    endpoint(
      module,
      `${id}-key`,
      path,
      { type: KEY_TYPE },
      { disable_delete: true, depends_on: [code(engine)] },
    ),
    block(`data "vault_generic_secret" "${id}-key"`, {
      ...{ namespace, path },
      depends_on: [code(`${ENDPOINT}.${id}-key`)],
    }),
    block("locals", {
      [`${id}-key`]: code(`jsondecode(nonsensitive(data.vault_generic_secret.${id}-key.data_json))`),
    }),
  ];
}

/** In one order, whatever Vault has. It trims each key, so the provider must be given them so. */
function keysOf({ plan: { trust }, id }: Module, pems: string[]): (string | Code)[] {
  const signing = "keys" in trust ? trust.keys.signing : undefined;
  const latest = code(`trimspace(local.${id}-key.keys[local.${id}-key.latest_version].public_key)`);
  return [
    ...pems.flatMap((pem) => (pem === signing ? [] : pem.trim())).sort(),
    ...(signing && pems.includes(signing) ? [latest] : []),
  ];
}

function loginMount(module: Module, config: Fields): string[] {
  const { plan, id } = module;
  const unknown = Object.keys(config).find((key) => !MOUNT_SETTINGS.includes(key));
  if (unknown)
    throw new Fault(
      "usage",
      `auth/${plan.authMount} has the setting ${unknown}, which this Terraform would wipe`,
      "Remove the setting, or go on with `jobguard vault setup`.",
    );
  const pems = config.jwt_validation_pubkeys as string[] | undefined;
  const keys = pems && keysOf(module, pems);
  const { blocks, preconditions } = terraformGuards(module, keys);
  const attributes = {
    ...{ path: plan.authMount, type: "jwt", description: markOf({ pool: plan.layout.pool }) },
    ...Object.fromEntries(MOUNT_SETTINGS.map((key) => [key, config[key]])),
    jwt_validation_pubkeys: keys && code(`local.${id}-trusted`),
  };
  // An older mount has no description. The provider would replace the mount for that, with all its roles. It also
  // fails on an imported mount, whose `disable_remount` it leaves empty.
  const lifecycle = block(
    "lifecycle",
    { ignore_changes: ["description", "type", "disable_remount"].map(code) },
    preconditions,
    1,
  );
  return [...blocks, resource(module, `${BACKEND}.${id}`, attributes, [lifecycle])];
}

/** The provider takes a claim's values as one text, which it splits at commas and trims. */
const survivesJoining = (values: string[]): boolean =>
  values.length > 0 &&
  values.every((value) => value !== "" && value === value.trim() && !value.includes(","));

function role(
  module: Module,
  name: string,
  path: string,
  body: Fields,
  after: string,
): [text: string, address: string] {
  const claims = Object.entries(body.bound_claims as Fields).map(
    ([claim, values]) => [claim, [values].flat() as string[]] as const,
  );
  const depends_on = [code(after)];
  if (!claims.every(([, values]) => survivesJoining(values)))
    return [endpoint(module, name, path, body, { depends_on }), `${ENDPOINT}.${name}`];
  const hasMappings = isFields(body.claim_mappings) && Object.keys(body.claim_mappings).length > 0;
  const attributes = {
    backend: code(`${BACKEND}.${module.id}.path`),
    role_name: path.split("/").at(-1),
    ...body,
    bound_claims: Object.fromEntries(claims.map(([claim, values]) => [claim, values.join(",")])),
    claim_mappings: hasMappings ? body.claim_mappings : undefined,
    depends_on,
  };
  const address = `${BACKEND}_role.${name}`;
  if (!attributes.role_name?.startsWith(RULE_ROLE_PREFIX))
    return [resource(module, address, attributes), address];
  // The provider cannot take a role's last mapping away, so the role is replaced when a rule loses its templates.
  const replacing = block(
    "lifecycle",
    { replace_triggered_by: [code(`terraform_data.${name}-maps`)] },
    [],
    1,
  );
  const text = [
    block(`resource "terraform_data" "${name}-maps"`, { input: hasMappings }),
    resource(module, address, attributes, [replacing]),
  ].join("\n\n");
  return [text, address];
}

/** Gives the resource and its address. `vault_policy` lacks the setting that OpenBao needs for GitHub's tokens. */
function vaultPolicy(
  module: Module,
  path: string,
  body: Fields,
  after: string,
): [text: string, address: string] {
  const { plan, id } = module;
  const name = path.slice(POLICIES.length);
  const own = `${id}-${identifier(name.replace(policyName(plan.authMount, ""), "").replace(`jobguard-${plan.layout.pool}-`, ""))}`;
  const [start = "", end = ""] = accessorTemplate("\n").split("\n");
  const pieces = (digText(body, "policy") ?? "").split(accessorTemplate(plan.layout.accessor));
  const policy =
    path === recordPath(plan.authMount)
      ? withRecorded(id, pieces.join(""))
      : heredoc(
          pieces.map(
            (piece, index) => (index > 0 ? end : "") + piece + (index < pieces.length - 1 ? start : ""),
          ),
          code(`${BACKEND}.${id}.accessor`),
        );
  const depends_on = [code(after)];
  return Object.keys(body).length > 1
    ? [
        endpoint(module, `${own}-policy`, path, { ...body, policy }, { depends_on }),
        `${ENDPOINT}.${own}-policy`,
      ]
    : [resource(module, `vault_policy.${own}`, { name, depends_on, policy }), `vault_policy.${own}`];
}

function head({ plan, id, namespace }: Module): string {
  const { pool } = plan.layout;
  const mounts = [
    `${BACKEND}.${id} ${plan.authMount}`,
    ...(signs(plan) ? [`vault_mount.${id}-transit ${transitMount(pool)}`] : []),
  ];
  return comments(
    `The pool ${pool}, from \`jobguard vault setup --terraform\`. Print it again when the policy or a key changes.`,
    `If Vault has the pool already, import it first${namespace ? ", with its namespace in TERRAFORM_VAULT_NAMESPACE_IMPORT" : ""}:`,
    ...mounts.map((mount) => `  terraform import ${mount}`),
  );
}

/** The company's secrets will be in it, so no `destroy` may take it. */
function newKvEngine(module: Module): string[] {
  const { missing, layout, isBlind } = module.plan;
  const write = missing.find(([path]) => path === `sys/mounts/${layout.kvMount}`);
  return write && !isBlind
    ? [endpoint(module, `${module.id}-kv`, ...write, { disable_read: true, disable_delete: true })]
    : [];
}

/** Set-up keeps a role that a rule names. Terraform destroys whatever an earlier file had and this one lacks. */
function expectNamedRoles(plan: Planned): void {
  const { policy, includedRoles, kept } = plan;
  const named = [...namedRoles(policy), ...(includedRoles === "unknown" ? kept : includedRoles)];
  const lost = named.find((name) => isSetupsName(name) && !(name in rolesIn(plan)));
  if (lost)
    throw new Fault(
      "policy",
      `a rule ${kept.includes(lost) ? "in a document that was not read may log" : "logs"} in to the role ${lost}, which is not in this file, so Terraform could destroy it`,
      "Use a role with a name that set-up does not give, or go on with `jobguard vault setup`.",
    );
}

/** A file that knows of no key still has the record, or Terraform would destroy that of an earlier file. */
function writesOf(plan: Planned): Write[] {
  const [writes, path] = [setupWrites(plan), recordPath(plan.authMount)];
  if (!("keys" in plan.trust) || writes.some(([each]) => each === path)) return writes;
  return [[path, { policy: marked({ pool: plan.layout.pool, mount: plan.authMount }, "") }], ...writes];
}

/** The same objects as set-up writes, for the Vault provider. No accessor, date or version of a key is in it. */
export function setupTerraform(plan: Planned, namespace: string | undefined): string {
  expectNamedRoles(plan);
  const id = identifier(plan.authMount);
  const module: Module = { plan, id, namespace: namespace ? code(`var.${id}-namespace`) : undefined };
  const description =
    "Counted from the provider's own namespace. If the provider is in this one, set it to null.";
  const blocks = [
    head(module),
    ...(namespace ? [block(`variable "${id}-namespace"`, { description, default: namespace })] : []),
    ...newKvEngine(module),
    ...(signs(plan) ? signingKey(module) : []),
  ];
  const writes = writesOf(plan);
  const isConfig = (path: string): boolean => path === `auth/${plan.authMount}/config`;
  blocks.push(...loginMount(module, writes.find(([path]) => isConfig(path))?.[1] ?? {}));
  const add = ([text, address]: [string, string]): string => {
    blocks.push(text);
    return address;
  };
  const addRole = (path: string, body: Fields, after: string): string =>
    add(role(module, `${id}-${path.split("/").at(-1)}`, path, body, after));
  // Nothing is written unless the mount's conditions hold. Each role comes right after its policy, but for the guard's:
  // a plan takes that policy as the sign that there are roles to list.
  const [mount, guardPath] = [`${BACKEND}.${id}`, `auth/${plan.authMount}/role/${GUARD_ROLE}`];
  const guardPolicy = POLICIES + policyName(plan.authMount, GUARD_ROLE);
  const guard = addRole(guardPath, new Map(writes).get(guardPath) ?? {}, mount);
  let latest = mount;
  for (const [path, body] of writes.filter(([each]) => !isConfig(each) && each !== guardPath))
    if (path.startsWith(POLICIES))
      latest = add(vaultPolicy(module, path, body, path === guardPolicy ? guard : mount));
    else addRole(path, body, latest);
  return `${blocks.join("\n\n")}\n`;
}
