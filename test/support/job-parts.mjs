// The pieces of a job message, as GitHub sends them.

const place = { file: 1, line: 1, col: 9 };
export const lit = (text) => ({ type: 0, ...place, lit: text });
export const expr = (text) => ({ type: 3, ...place, expr: text });
const tokenOf = (value) => (typeof value === "string" ? lit(value) : value);
export const map = (entries) => ({
  type: 2,
  ...place,
  map: Object.entries(entries).map(([key, value]) => ({ Key: lit(key), Value: tokenOf(value) })),
});

/** Plain data as a context. */
export function dictionary(value) {
  if (Array.isArray(value)) return { t: 1, a: value.map(dictionary) };
  if (typeof value !== "object" || value === null) return value;
  return { t: 2, d: Object.entries(value).map(([k, v]) => ({ k, v: dictionary(v) })) };
}

export function setContext(message, context, key, value) {
  const pairs = (message.contextData[context].d ??= []);
  const pair = pairs.find(({ k }) => k === key) ?? pairs[pairs.push({ k: key }) - 1];
  pair.v = dictionary(value);
}

export const addSecret = (message, value, name = "SECRET") =>
  (message.variables[name] = { value, isSecret: true });

function step(reference, { name, id = "__step", ...more }) {
  return {
    type: "action",
    reference,
    id: "6f1d3a52-0c47-4b8e-9a55-2e7c1b90d4f3",
    contextName: id,
    name: id,
    displayNameToken: name === undefined ? null : lit(name),
    condition: "success()",
    continueOnError: null,
    ...more,
  };
}

export const runStep = (script, more = {}) =>
  step(
    { type: "script" },
    { inputs: { type: 2, map: [{ Key: { type: 0, lit: "script" }, Value: tokenOf(script) }] }, ...more },
  );

export function usesStep(uses, more = {}) {
  if (uses.startsWith("docker://")) return step({ type: "containerRegistry", image: uses.slice(9) }, more);
  if (uses.startsWith("./")) return step({ type: "repository", repositoryType: "self", path: uses }, more);
  if (uses.startsWith("$/"))
    return step({ type: "repository", repositoryType: "selfRepository", path: uses.slice(2) }, more);
  const [, name, path, ref] = /^([^/]+\/[^/@]+)(?:\/([^@]+))?@(.*)$/s.exec(uses);
  return step({ type: "repository", name, ref, repositoryType: "GitHub", ...(path && { path }) }, more);
}

export const controlStep = (controlType, ...stepIds) => ({
  type: "backgroundStepControl",
  controlType,
  stepIds,
  id: "0b9e6c1d-58a3-4f27-8d60-c4a1e7f25b38",
  name: "__control",
});
