import { digText, parseJson } from "../../../base/json";
import { recordPath, recordText } from "../keys/record";
import { marked, POLICIES } from "../marks";
import { setupWrites } from "../objects";
import type { Planned } from "../plan";
import { block, code, comments, expression, quoted, type Code } from "./hcl";

// Terraform stops at a mount that it did not make. But it writes over any policy, and undoes any change by hand, such
// as the retirement of a key. So each plan reads the pool's policies first.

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

/** The record of keys, and those retired keys in Vault's record that it does not know. Their files are gone by now. */
export function withRetired(id: string, record: string): Code {
  const [mark = "", ...entries] = record.trim().split("\n");
  const known = expression(entries.map((line) => digText(parseJson(line.slice(1)), "id")));
  const kept = `[for id, line in local.${id}-retired : line if !contains(${known}, id)]`;
  return code(
    `format("%s\\n%s\\n", ${quoted(mark)}, join("\\n", sort(concat(${expression(entries)}, ${kept}))))`,
  );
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
  const locals = {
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
      [`${id}-retired`]: code(`{ for line in ${record} : ${entry}.id => line if can(${entry}.retired) }`),
      [`${id}-restored`]: code(
        `[for id in ${ids} : id if !contains(concat(${local}-again, [""]), lookup(${local}-retired, id, ""))]`,
      ),
    }),
  };
  return {
    blocks: [
      comments("A plan stops at a policy that is not the pool's, and at a key that has been retired."),
      block(`data "vault_generic_secret" "${id}-policies"`, { namespace, path: "sys/policy" }),
      block(`data "vault_generic_secret" "${id}-policy"`, {
        for_each: code(`setintersection(${local}-names, keys(${local}-marks))`),
        ...{ namespace, path: code(`"${POLICIES}\${each.key}"`) },
      }),
      block("locals", locals),
    ],
    preconditions: [
      precondition(
        `${local}-foreign`,
        "These Vault policies do not have this pool's mark: %s. If an older jobguard wrote them for it, run `jobguard vault setup` once.",
      ),
      ...(keys
        ? [
            precondition(
              `${local}-restored`,
              "These keys were retired: %s. Print this file again without them.",
            ),
          ]
        : []),
    ],
  };
}
