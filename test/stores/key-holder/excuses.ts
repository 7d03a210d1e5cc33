// What each of set-up's notes excuses: what its words describe, for its rule and its field, and no more.
import {
  admits,
  escape,
  fieldOf,
  filled,
  globsIn,
  isPossible,
  jobsWith,
  PLAIN_JOB,
  readings,
  referencesOf,
  ruleOf,
  runKeyOf,
  withRun7,
} from "./oracle";

const GAPS = {
  open: /paths for any (\w+), since the rule names none/,
  unbound: /paths for any (\w+), since a job of another origin/,
  wildcard: /any text where its (\w+) has a wildcard/,
  excepted: /of an? (\w+) that a !pattern/,
  mixed: /of an? (\w+) that is put together/,
  dash: /with a - in its (\w+)/,
  rivals: /jobs that go to (.*) first/,
  unmet: /may refuse every (\w+),/,
  shared: /shared secrets' paths for each (origin)/,
  kinds: /mounts of (\w+) are of different kinds/,
  assumed: /no mount was found for (\w+)/,
  pattern: /path of (\w+) into a pattern/,
  field: /cannot hold (\w+ of \w+) to/,
  joined: /combine the fields .* to (\S+?)\.(?: |$)/,
  runKeys: /(run keys) of every repository/,
  role: /logs in to the role (\S+),/,
};

/** For each kind of gap, the fields or names for which the notes give it to this rule. */
const gapsOf = (notes, rule) =>
  Object.fromEntries(
    Object.entries(GAPS).map(([kind, wording]) => [
      kind,
      notes.flatMap((note) => (note.startsWith(`Rule "${rule.name}": `) && wording.exec(note)?.[1]) || []),
    ]),
  );

/** Whether a gap in this field describes the value that the job has for it. */
function describes(gaps, rule, field, job, fact, server) {
  const has = (kind) => gaps[kind].includes(field);
  if (has("unbound") || (has("open") && !rule[field])) return true;
  const value = job[field === "actor" ? fact : field];
  const caseCounts = ["ref", "job", "runner", "event", "workflow"].includes(field);
  const isOdd =
    !filled(`\${${fact}}`, job) ||
    !isPossible(
      { gitlab: server.allowsSlashes ? undefined : server.gitlab },
      { ...PLAIN_JOB, [field]: value },
    );
  const star = has("wildcard") && isOdd ? ".*" : "[^/]*";
  const source = (glob) =>
    glob
      .split("/")
      .map((part) => (part === "**" ? ".*" : escape(part).replaceAll("*", star)))
      .join("/")
      .replace(/(^|\/)\.\*\//g, "$1(?:.*/)?");
  const matches = (text) => new RegExp(`^(?:${text})$`, caseCounts ? "" : "i").test(value);
  const globs = globsIn(rule[field]);
  const own = field === "workflow" ? globs.filter((glob) => /\*\*|\.github/.test(glob)) : [];
  const names = own.map((glob) => source(glob.replace(/.*\//, ""))).join("|");
  const isWanted = matches(globs.map(source).join("|")) || (own.length > 0 && matches(names));
  const parts = (pick) => `(?:${globs.flatMap((glob) => pick(glob.split("/")).map(source)).join("|")})`;
  const [first, later] = [
    parts((all) => all.slice(0, 1)),
    parts((all) => all.slice(all[0] === "**" ? 0 : 1)),
  ];
  const isDashed = has("dash") && value.split("/").includes("-");
  return (
    (isWanted && (has("excepted") || (has("wildcard") && isOdd))) ||
    (has("mixed") && (field === "workflow" ? matches(names) : matches(`${first}(?:/${later})+`))) ||
    (isDashed && matches(field === "repository" ? `${first}(?:/${later}|/-)+` : "-|refs/-/.*|refs/.*/-"))
  );
}

/** The rule that would take the job if the rule's gaps were part of the policy. `loose` are the facts that they describe. */
function takerOf(policy, rule, gaps, job, loose, inPath) {
  const unmet = gaps.unmet.filter((field) => !inPath.map(fieldOf).includes(field));
  const wider = { ...rule };
  for (const field of [...loose.map(fieldOf), ...unmet])
    wider[field] = field === "origin" ? ["**"] : undefined;
  // A note on a value that the rule itself refuses holds whatever other rules say of that value.
  const foreign = loose.filter((fact) => !admits(rule, fact, job)).map(fieldOf);
  const stays = (other) =>
    !gaps.rivals.join().includes(`"${other.name}"`) && !foreign.some((field) => other[field]);
  const allow = policy.allow.flatMap((each) => (each === rule ? wider : stays(each) ? each : []));
  const taker = ruleOf({ deny: policy.deny.filter(stays), allow }, job);
  return taker === wider ? rule : taker;
}

function excusesPath(policy, rule, gaps, [name, reference], template, text, server) {
  const isShared = name !== "" && !rule.secrets?.[name];
  const gives = (taker) =>
    name === ""
      ? taker === rule
      : referencesOf(policy, taker).some(([, { path }]) => path === reference.path);
  for (const facts of readings(template, text, { pool: policy.pool })) {
    const inPath = Object.keys(facts).filter((fact) => fact !== "pool");
    const looseFor = new Map();
    for (const job of jobsWith(policy, rule, facts)) {
      const isLoose = (fact) => describes(gaps, rule, fieldOf(fact), job, fact, server);
      if (!looseFor.has(job.repository)) looseFor.set(job.repository, inPath.filter(isLoose));
      const loose = looseFor.get(job.repository);
      const [fields, others] = [loose.map(fieldOf), inPath.filter((fact) => !loose.includes(fact))];
      const isOfItsOrigins =
        isShared && gaps.shared.length > 0 && "origin" in facts && admits(rule, "origin", job);
      const reader = isOfItsOrigins ? { ...job, origin: "internal" } : job;
      const taker = takerOf(policy, rule, gaps, reader, loose, inPath);
      const tame = Object.fromEntries([...loose, ...fields].map((each) => [each, PLAIN_JOB[each] ?? "7"]));
      if (
        taker &&
        gives(taker) &&
        (!isShared || reader.origin === "internal") &&
        isPossible(policy, { ...job, ...tame }) &&
        others.every((fact) => filled(`\${${fact}}`, job) === facts[fact]) &&
        // A value that no gap describes must not pass because another of the same field is excused.
        others.every((fact) => !fields.includes(fieldOf(fact)) || admits(rule, fact, job))
      )
        return true;
    }
  }
  return false;
}

function excusesBody(policy, rule, gaps, [name, reference], body) {
  if (!body || !reference.post) return !body && !reference.post;
  const isJoined = gaps.joined.includes(reference.path);
  const alike = referencesOf(policy, rule).filter(([each, { path }]) =>
    isJoined ? path === reference.path : each === name,
  );
  const mayHave = ([key, value]) =>
    alike.some(
      ([each, { post = {} }]) =>
        key in post &&
        (gaps.field.includes(`${key} of ${each}`) || filled(post[key][0], {}, policy.pool) === value),
    );
  return (
    Object.entries(body).every(mayHave) &&
    (isJoined || Object.keys(reference.post).every((key) => key in body))
  );
}

/** Whether a note for this rule describes the request, which went to `apiPath`. */
export function isExcused(policy, rule, notes, request, allowsSlashes) {
  const [path, { role, apiPath, body }] = [withRun7(request), request];
  const gaps = gapsOf(notes, rule);
  const server = { allowsSlashes, gitlab: policy.gitlab };
  if (rule.role === role) return gaps.role.includes(role);
  if (role === "guard" && gaps.runKeys.length > 0 && /^secret\/runs\/[^/]+\/[^/]+\/key$/.test(path))
    return true;
  return (role === "guard" ? runKeyOf(rule) : referencesOf(policy, rule)).some((entry) => {
    const [name, { path: template }] = entry;
    if (!excusesBody(policy, rule, gaps, entry, body)) return false;
    const asPattern = escape(template.replace(/\$\{\w+\}/g, "*")).replace(/\*|\\\+/g, ".*");
    if (gaps.pattern.includes(name) && new RegExp(`^${asPattern}$`).test(path)) return true;
    // Where the mount's name has a fact, the place of `data/` in the path need not be that of the mount's own kind.
    const hasSlash =
      apiPath.split("/").length > template.split("/").length + 1 || template.includes("${repo");
    const isAdrift =
      /^[^/]*\$/.test(template) &&
      (gaps.kinds.includes(name) || gaps.assumed.includes(name) || (allowsSlashes && hasSlash));
    const adrift = [
      [template, apiPath],
      [template, apiPath.replace("/data/", "/")],
    ];
    return [[template, path], ...(isAdrift ? adrift : [])].some(([each, text]) =>
      excusesPath(policy, rule, gaps, entry, each, text, server),
    );
  });
}
