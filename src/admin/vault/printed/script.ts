import { digList, digText, type Fields } from "../../../base/json";
import { inert, inertJson, shellQuote } from "../../../base/text";
import { methodOf } from "../../../stores/vault/applicant";
import { transitMount } from "../../../stores/vault/signing-key";
import { nobodysKey, recordPath, recordText } from "../keys/record";
import { KEY_TYPE, SIGNING_KEY_VARIABLE, signingKeyPath } from "../keys/signing";
import { namedRoles } from "../login-mount";
import { markOf, POLICIES, policyName, type Write } from "../marks";
import { ACCESSOR_VARIABLE, accessorTemplate, setupWrites } from "../objects";
import type { Planned } from "../plan";
import { KEYS, OWNERSHIP, READING, SIGNING, TURNS } from "./script-functions";

export interface ScriptOptions {
  namespace?: string;
  /** False while some runners still have an earlier policy. */
  remove?: boolean;
  kvMount?: string;
  /** Why some of the policy's rules are not known, if that is so. */
  unread?: string;
}

const call = (...words: string[]): string => words.map(shellQuote).join(" ");
const lines = (each: string[]): string => [...new Set(each)].join("\n");

const signs = ({ policy, layout }: Planned): boolean => methodOf(policy) === "transit" && !layout.oidc;
const signingCheck = ({ layout: { pool } }: Planned): string =>
  call("check_signing", transitMount(pool), signingKeyPath(pool), KEY_TYPE);
const roleIn = (plan: Planned, path: string): string | undefined =>
  path.split(`auth/${plan.authMount}/role/`)[1];

/** As the script's `ask` gives them. Go escapes three more characters than JavaScript does. */
const jsonLines = (value: unknown): string[] =>
  JSON.stringify(value, undefined, 1)
    .replace(/[<>&]/g, (char) => `\\u00${char.charCodeAt(0).toString(16)}`)
    .split("\n")
    .map((line) => line.trim().replace(/,$/, "").replace(/\\n"$/, '"'));

/** What may be there: what whoever printed this saw, and what the script itself writes. */
function keyChecks(plan: Planned, writes: Map<string, Fields>): string[] {
  const { authMount, trust, config = {} } = plan;
  const known = [config, writes.get(`auth/${authMount}/config`), [nobodysKey()]].flatMap(jsonLines);
  const checks = [
    ...(signs(plan) ? [signingCheck(plan)] : []),
    `${call("check_config", lines(known))}${signs(plan) ? '"\n$versions"' : ""}`,
  ];
  if (!("keys" in trust) || !trust.keys.record) return checks;
  const { recorded = [], before, after } = trust.keys;
  const wanted = digText(writes.get(recordPath(authMount)), "policy")?.trim() ?? "";
  const mark = `# ${markOf({ pool: plan.layout.pool, mount: authMount })}`;
  // A key that was seen to be off the mount is named again on purpose.
  const expected = [...after].filter(([id]) => before.has(id) || !recorded.some((each) => each.id === id));
  return [
    ...checks,
    call("check_record", wanted, lines([mark, ...`${wanted}\n${recordText(recorded)}`.split("\n")])),
    ...expected.flatMap(([id, pem]) =>
      pem === trust.keys.signing ? [] : call("check_key", id, JSON.stringify(pem.trim()).slice(1, -1)),
    ),
  ];
}

/** Whoever printed this without a token took each engine for KV v2, and the tiers for new. */
function engineChecks(plan: Planned, writes: Write[], { kvMount: flag, unread }: ScriptOptions): string[] {
  const { layout, missing, isBlind, rules, policy } = plan;
  const kv = layout.kvMount;
  const granted = writes.flatMap(([path, body]) =>
    /-approve-/.test(path) ? [] : (digText(body, "policy") ?? []),
  );
  const assumed = isBlind
    ? granted.flatMap((text) => text.match(/(?<=^path ")[^/"{]+(?=\/data\/)/gm) ?? [])
    : [];
  const tiers = `*'path "${kv}/data/repos/{{'*`;
  return [
    ...[...new Set(assumed)].filter((mount) => mount !== kv).map((mount) => call("check_kv", mount)),
    ...(isBlind && !rules && flag === undefined && policy.vault?.mount === undefined
      ? [
          `read_policy "$prefix"build\ncase $text in '' | ${tiers}) ;; *) unforeseen 'the tiers are on another engine' ;; esac`,
        ]
      : []),
    ...(unread ? [`[ -z "$own$others" ] || ${call("stop", `${inert(unread)}. The pool is in use`)}`] : []),
    ...(missing.some(([path]) => path === `sys/mounts/${kv}`)
      ? [
          `${call("check_kv", kv)}\nkv=$engine`,
          `[ -n "$kv" ] || [ -z "$own$others" ] || ${call("stop", `Vault has no mount ${kv}, and the pool is in use`)}`,
        ]
      : []),
  ];
}

function ownershipChecks(plan: Planned, writes: Write[]): string[] {
  return [
    call("check_mount", lines(namedRoles(plan.policy))),
    `mounts=$(vault read -format=json -field=data sys/auth | sed -n 's/^  "\\(.*\\)": {$/\\1/p')`,
    ...writes.flatMap(([path, body]) => {
      const [[mark] = [], role] = [digText(body, "policy")?.split("\n"), roleIn(plan, path)];
      if (mark) return call("check_policy", path.slice(POLICIES.length), mark);
      return role ? call("check_role", role) : [];
    }),
    call("check_audiences", lines(plan.audiences)),
  ];
}

function enabling(plan: Planned): string[] {
  const { authMount, layout, missing } = plan;
  const { pool, kvMount } = layout;
  const description = `-description=${markOf({ pool })}`;
  return [
    ...(missing.some(([path]) => path === `sys/mounts/${kvMount}`)
      ? [`[ -n "$kv" ] || ${call("vault", "secrets", "enable", `-path=${kvMount}`, "-version=2", "kv")}`]
      : []),
    `[ -n "$mount" ] || ${call("vault", "auth", "enable", `-path=${authMount}`, description, "jwt")}`,
    `mount=$(ask read -field="$auth/" sys/auth)\naccessor=$(value "$mount" accessor)`,
    ...(signs(plan)
      ? [
          `[ -n "$engine" ] || ${call("vault", "secrets", "enable", `-path=${transitMount(pool)}`, description, "transit")}`,
          `[ -n "$key" ] || ${call("vault", "write", signingKeyPath(pool), `type=${KEY_TYPE}`)} >/dev/null`,
        ]
      : []),
  ];
}

/** No line of JSON or of a policy is `END`, and nothing between `<<'END'` and that is expanded. */
function command(plan: Planned, [path, { policy, ...rest }]: Write): string {
  const write = `vault write ${shellQuote(path)}`;
  if (typeof policy !== "string") {
    const signing = "keys" in plan.trust ? plan.trust.keys.signing : undefined;
    const pems = digList(rest, "jwt_validation_pubkeys");
    const json = (body: Fields): string => inertJson(JSON.stringify(body, undefined, 2));
    if (!signing || !pems.includes(signing)) return `${write} - <<'END'\n${json(rest)}\nEND`;
    // The key may have been made or rotated since this was printed.
    const keys = pems.map((pem) => (pem === signing ? SIGNING_KEY_VARIABLE : pem));
    return `sed "s|${SIGNING_KEY_VARIABLE}|$signing_key|" <<'END' | ${write} -\n${json({ ...rest, jwt_validation_pubkeys: keys })}\nEND`;
  }
  const flags = Object.entries(rest).map(([key, value]) => ` ${key}=${String(value)}`);
  const [variable, real] = [accessorTemplate(ACCESSOR_VARIABLE), accessorTemplate("$accessor")];
  const text = policy.replaceAll(accessorTemplate(plan.layout.accessor), variable);
  const unless = path === recordPath(plan.authMount) ? '[ -n "$keep_record" ] || ' : "";
  return `${unless}sed "s/${variable}/${real}/g" <<'END' | ${write}${flags.join("")} policy=-\n${text}END`;
}

/** The policy goes first, since a role that is left over is found again by the next run. */
function removal(plan: Planned, writes: Write[], includedRoles: string[]): string {
  const needed = [
    ...writes.flatMap(([path]) => roleIn(plan, path) ?? []),
    ...namedRoles(plan.policy),
    ...includedRoles,
  ];
  const mark = `# ${markOf({ pool: plan.layout.pool, mount: plan.authMount })}`;
  return `# Remove the roles that the policy no longer needs.
for stale in $own; do
  if ${call("has", lines(needed))} "$stale"; then continue; fi
  hold_turn
  if is_own "$prefix$stale" ${shellQuote(mark)}; then vault delete "sys/policies/acl/$prefix$stale"; fi
  vault delete "auth/$auth/role/$stale"
done`;
}

/** Set-up as a shell script of `vault` commands. Vault can have changed since, so it looks before it writes. */
export function setupScript(plan: Planned, options: ScriptOptions): string {
  const { namespace } = options;
  const writes = setupWrites(plan);
  const names = { pool: plan.layout.pool, auth: plan.authMount, prefix: policyName(plan.authMount, "") };
  return [
    "#!/bin/sh\nset -euf",
    ...(namespace
      ? [`export VAULT_NAMESPACE=${shellQuote(namespace)} BAO_NAMESPACE=${shellQuote(namespace)}`]
      : []),
    Object.entries(names)
      .map(([name, value]) => `${name}=${shellQuote(value)}`)
      .join(" "),
    ...[READING, OWNERSHIP, KEYS, ...(signs(plan) ? [SIGNING] : []), TURNS],
    ["check_keys() {", "keep_record=''", ...keyChecks(plan, new Map(writes)), "}"].join("\n"),
    [
      "# Nothing is changed before all of these have passed.",
      ...ownershipChecks(plan, writes),
      ...engineChecks(plan, writes, options),
      "check_keys",
    ].join("\n"),
    [...enabling(plan), "take_turn", "check_keys"].join("\n"),
    ...writes.map((write) => `hold_turn\n${command(plan, write)}`),
    ...(options.remove === false || plan.includedRoles === "unknown"
      ? []
      : [removal(plan, writes, plan.includedRoles)]),
  ].join("\n\n");
}
