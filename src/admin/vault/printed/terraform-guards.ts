import { digText, parseJson } from "../../../base/json";
import { GUARD_ROLE } from "../../../stores/vault/grant";
import { recordPath, recordText } from "../keys/record";
import { marked, POLICIES, policyName } from "../marks";
import { setupWrites } from "../objects";
import type { Planned } from "../plan";
import { block, code, comments, expression, quoted, type Code } from "./hcl";

// Terraform stops at a mount that it did not make. But it writes over any policy or role, and undoes any change by hand, such
// as the retirement of a key. So each plan reads the pool's policies and roles first.

interface Guards {
  blocks: string[];
  /** For the login mount, on which all else depends. */
  preconditions: string[];
}

const precondition = (offenders: string, message: string): string =>
  block(
    "precondition",
    {
      condition: code(`length(${offenders}) == 0`),
      error_message: code(`format(${quoted(message)}, join(", ", ${offenders}))`),
    },
    [],
    2,
  );

/** The lines of the record for keys that were retired, and that this plan is told to trust again. */
function namedAgain({ trust }: Planned): string[] {
  if (!("keys" in trust)) return [];
  const again = trust.keys.recorded?.filter(({ id, retired }) => retired && trust.keys.after.has(id));
  return (again ?? []).map((entry) => recordText([entry]).trim());
}

/** The end of a line of the record, with the key if the line has it. */
const LINE_END = String.raw`/(,"pem":"[^"]*")?\}$/`;

/**
 * The file's record of keys, and each key of Vault's record that it does not know. The file takes such a key off the
 * mount, so it is retired as set-up retires one that its folder lacks. If it were forgotten, its host would add it again.
 */
export function withRecorded(id: string, record: string): Code {
  const [mark = "", ...entries] = record.trim().split("\n");
  const known = expression(entries.map((line) => digText(parseJson(line.slice(1)), "id")));
  const stays = `contains(concat(keys(local.${id}-retired), local.${id}-ids), id)`;
  const retired = `replace(line, ${quoted(LINE_END)}, ${quoted(',"retired":"unknown","byFolder":true}')})`;
  const kept = `[for id, line in local.${id}-record : ${stays} ? line : ${retired} if !contains(${known}, id)]`;
  return code(`join("\\n", concat([${quoted(mark)}], sort(concat(${expression(entries)}, ${kept})), [""]))`);
}

/** The roles that the file writes, each with the policy that shows it to be set-up's. */
export function rolesIn(plan: Planned): Record<string, string> {
  const names = setupWrites(plan).flatMap(([path]) => path.split(`auth/${plan.authMount}/role/`)[1] ?? []);
  return Object.fromEntries(names.map((name) => [name, policyName(plan.authMount, name).toLowerCase()]));
}

export function terraformGuards(
  { plan, id, namespace }: { plan: Planned; id: string; namespace?: Code },
  keys?: (string | Code)[],
): Guards {
  const nameOf = (path: string): string => path.slice(POLICIES.length).toLowerCase();
  const marks = setupWrites(plan).flatMap(([path, body]) => {
    const [mark] = digText(body, "policy")?.split("\n") ?? [];
    return mark ? [[nameOf(path), `${mark}\n`] as const] : [];
  });
  const recordMark = marked({ pool: plan.layout.pool, mount: plan.authMount }, "");
  const [data, local] = [`data.vault_generic_secret.${id}`, `local.${id}`];
  const record = `split("\\n", lookup(${local}-found, ${quoted(nameOf(recordPath(plan.authMount)))}, ""))`;
  const entry = "jsondecode(substr(line, 1, -1))";
  const ids = `[for pem in ${local}-trusted : substr(sha256("\${pem}\\n"), 0, 16)]`;
  const roles = `auth/${plan.authMount}/role`;
  // The provider fails at an empty list. The guard's policy is written after its role, and so shows that there is one.
  const hasMount = `contains(keys(nonsensitive(${data}-mounts.data)), ${quoted(`${plan.authMount}/`)})`;
  const hasRoles = `${hasMount} && contains(${local}-names, ${local}-roles.${GUARD_ROLE})`;
  const policies = "jsondecode(nonsensitive(each.data_json)).token_policies";
  const locals = {
    [`${id}-roles`]: rolesIn(plan),
    [`${id}-by-hand`]: code(
      `[for name, each in ${data}-role : name if !contains([for policy in ${policies} : lower(policy)], ${local}-roles[name])]`,
    ),
    [`${id}-marks`]: Object.fromEntries([
      ...marks,
      ...(keys ? [[nameOf(recordPath(plan.authMount)), recordMark]] : []),
    ]),
    [`${id}-names`]: code(`jsondecode(nonsensitive(${data}-policies.data_json)).policies`),
    [`${id}-found`]: code(`{ for name, each in ${data}-policy : name => nonsensitive(each.data.policy) }`),
    [`${id}-foreign`]: code(
      `[for name, text in ${local}-found : name if !startswith(text, ${local}-marks[name])]`,
    ),
    ...(keys && {
      [`${id}-trusted`]: keys,
      [`${id}-again`]: namedAgain(plan),
      [`${id}-ids`]: code(ids),
      [`${id}-record`]: code(`{ for line in ${record} : ${entry}.id => line if can(${entry}.id) }`),
      [`${id}-retired`]: code(`{ for id, line in ${local}-record : id => line if can(${entry}.retired) }`),
      [`${id}-restored`]: code(
        `[for id in ${local}-ids : id if !contains(concat(${local}-again, [""]), lookup(${local}-retired, id, ""))]`,
      ),
    }),
  };
  return {
    blocks: [
      comments(
        "A plan stops at a policy or a role that is not the pool's, and at a key that has been retired.",
      ),
      block(`data "vault_generic_secret" "${id}-policies"`, { namespace, path: "sys/policy" }),
      block(`data "vault_generic_secret" "${id}-policy"`, {
        for_each: code(`setintersection(${local}-names, keys(${local}-marks))`),
        ...{ namespace, path: code(`"${POLICIES}\${each.key}"`) },
      }),
      block(`data "vault_generic_secret" "${id}-mounts"`, { namespace, path: "sys/auth" }),
      block(`data "vault_kv_secrets_list" "${id}-roles"`, {
        count: code(`${hasRoles} ? 1 : 0`),
        namespace,
        path: roles,
      }),
      block(`data "vault_generic_secret" "${id}-role"`, {
        for_each: code(
          `setintersection(flatten([for each in data.vault_kv_secrets_list.${id}-roles : nonsensitive(each.names)]), keys(${local}-roles))`,
        ),
        ...{ namespace, path: code(`format("%s/%s", ${quoted(roles)}, each.key)`) },
      }),
      block("locals", locals),
    ],
    preconditions: [
      precondition(
        `${local}-foreign`,
        "These Vault policies do not have this pool's mark: %s. If an older jobguard wrote them for it, run `jobguard vault setup` once.",
      ),
      precondition(
        `${local}-by-hand`,
        "These roles were not written by jobguard: %s. Rename the rule, or delete the role.",
      ),
      ...(keys
        ? [
            precondition(
              `${local}-restored`,
              "These keys were retired: %s. Print this file again without them, or with a token to trust them again.",
            ),
          ]
        : []),
    ],
  };
}
