import { GROUP_DEPTHS, type Tier } from "../../identity/claims";

/** Where a pool's secrets are, and how its tokens name a job. */
export interface Layout {
  kvMount: string;
  /** Absent if the pool has no use for that mount, and Vault has none. */
  kvVersion?: "1" | "2";
  pool: string;
  accessor: string;
  /** The tokens are GitHub's own, which have fewer claims than the runner key's. */
  oidc: boolean;
  nestedGroups: boolean;
  /** API paths that the guard itself reads: included documents and chat tokens. */
  guardPaths: string[];
  /** The API path of the GitHub App's key, which is one of those. Every job's role is denied it. */
  appKeyPath?: string;
}

/** `parameters` are the only fields that a request may send, each with its values, or none for any value. */
export type Grant = [path: string, capabilities: string[], parameters?: Record<string, string[]>];

/** Vault joins the blocks of one path, so each block has to leave room for the requests of the others. */
function block([path, capabilities, parameters]: Grant, _: number, all: Grant[]): string {
  const alike = parameters ? all.filter(([each]) => each === path).map(([, , each = {}]) => each) : [];
  const allowed = Object.entries(parameters ?? {}).map(([field, values]) => {
    const isAny = alike.some((each) => each[field]?.length === 0);
    return `    ${JSON.stringify(field)} = ${JSON.stringify(isAny ? [] : values)}\n`;
  });
  // A field such as `ttl` limits a request, so it may not be left out.
  const required = Object.keys(parameters ?? {}).filter((field) => alike.every((each) => field in each));
  // To Vault, no allowed field means that any is.
  const takesNone = parameters && alike.every((each) => Object.keys(each).length === 0);
  const limits = [
    allowed.length > 0 ? `  allowed_parameters = {\n${allowed.join("")}  }\n` : "",
    required.length > 0 ? `  required_parameters = ${JSON.stringify(required)}\n` : "",
    takesNone ? `  denied_parameters = { "*" = [] }\n` : "",
  ];
  return `path ${JSON.stringify(path)} {\n  capabilities = ${JSON.stringify(capabilities)}\n${limits.join("")}}\n`;
}

/** Vault refuses a policy with no text. */
export const hcl = (grants: Grant[]): string =>
  [...new Set(grants.map(block))].join("") || "# Nothing is granted.\n";

/** Vault goes by the most exact path, and there `deny` wins. So no pattern, and no other policy, can open it. */
export const appKeyDenial = ({ appKeyPath }: Layout): Grant[] => (appKeyPath ? [[appKeyPath, ["deny"]]] : []);

export function tierPolicy(layout: Layout, tier: Tier): string {
  const { kvMount, kvVersion, pool, oidc } = layout;
  const data = kvVersion === "2" ? `${kvMount}/data` : kvMount;
  const claim = (name: string): string => `{{identity.entity.aliases.${layout.accessor}.metadata.${name}}}`;
  const nested = (depth: number): string[] => [
    ...Array.from({ length: depth }, (_, index) => `group_${index + 1}`),
    `project_${depth}`,
  ];
  const spellings = oidc
    ? [["repository"]]
    : [["repository_owner", "repository_name"], ...(layout.nestedGroups ? GROUP_DEPTHS.map(nested) : [])];

  const grants: Grant[] = layout.guardPaths
    .filter((path) => path !== layout.appKeyPath)
    .map((path) => [path, ["read"]]);
  for (const repository of spellings.map((claims) => `${data}/repos/${claims.map(claim).join("/")}`)) {
    if (tier === "pull-request") grants.push([`${repository}/public/*`, ["read"]]);
    else grants.push([`${repository}/*`, ["read"]], [`${repository}/deploy/*`, ["deny"]]);
    // Of two paths that match, Vault takes the longer, so this one opens a folder inside the denied one.
    if (tier === "deploy") grants.push([`${repository}/deploy/${claim("environment")}/*`, ["read"]]);
  }
  if (tier !== "pull-request") grants.push([`${data}/pools/${pool}/*`, ["read"]]);
  else if (!oidc) grants.push([`${data}/pools/${claim("internal_pool")}/*`, ["read"]]);
  if (kvVersion === "2") {
    grants.push([`${data}/approvals/${pool}/*`, ["create", "read"]]);
    if (!oidc)
      grants.push([`${data}/runs/${claim("repository_id")}/${claim("keyed_run")}/key`, ["create", "read"]]);
  }
  return hcl([...grants, ...appKeyDenial(layout)]);
}

/** For people. `own` reaches the codes of the runs that a person started, by the name of their Vault entity. */
export function approverPolicy({ kvMount, pool }: Layout, reach: "own" | "any"): string {
  const codes = `approvals/${pool}/${reach === "own" ? "{{identity.entity.name}}/" : ""}*`;
  return hcl([
    [`${kvMount}/data/${codes}`, ["read", "update", "delete"]],
    [`${kvMount}/delete/${codes}`, ["update"]],
    [`${kvMount}/metadata/${codes}`, ["read", "list"]],
    [`${kvMount}/metadata/approvals/`, ["list"]],
    [`${kvMount}/metadata/approvals/${pool}/`, ["list"]],
  ]);
}
