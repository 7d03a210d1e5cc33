import { vaultSecretsOf } from "../../policy/needs";
import type { Policy, Rule } from "../../policy/policy";

// What a role lets a `post` send. Vault takes a `*` at either end of an allowed value for a wildcard.

type Post = Record<string, string[]>;

const INSERT = /\$\{[^}]*\}/;
const WILDCARD_AT_AN_END = /^\*|\*$/;

/** `${repository_name}.ci.example.com` is held to `*.ci.example.com`. With no value, a field may have any. */
function allowedFor(value: string): string[] {
  const [start = "", ...rest] = value.split(INSERT);
  const end = rest.at(-1);
  if (end === undefined) return [value];
  return end ? [`*${end}`] : start ? [`${start}*`] : [];
}

export const parametersOf = ({ pool = "" }: Policy, post: Post): Post =>
  Object.fromEntries(
    Object.entries(post).map(([field, values]) => [
      field,
      allowedFor(values.join(",").replaceAll("${pool}", pool)),
    ]),
  );

export function postGaps(policy: Policy, rule: Rule): string[] {
  const secrets = vaultSecretsOf(policy, rule);
  return secrets.flatMap(([name, { path, post }]) => {
    if (!post) return [];
    const open = Object.entries(parametersOf(policy, post)).filter(
      ([field, [value = "*"]]) => field === "*" || WILDCARD_AT_AN_END.test(value),
    );
    const isJoined = secrets.some(
      ([, other]) => other.path === path && JSON.stringify(other.post) !== JSON.stringify(post),
    );
    return [
      ...open.map(
        ([field]) =>
          `Vault cannot hold ${field} of ${name} to the value that the rule gives. Limit it in the engine's role`,
      ),
      ...(isJoined
        ? [`the pool's key can leave out and combine the fields of its different requests to ${path}`]
        : []),
    ];
  });
}
