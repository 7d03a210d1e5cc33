// For any job and any masks, each fact in the job message is the true one or unknown.
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseMessage } from "../../src/github/message";
import { environmentIn, jobWorkflowIn } from "../../src/github/message-facts";
import { planOf } from "../../src/github/plan";
import {
  addSecret,
  controlStep,
  dictionary,
  expr,
  jobIn,
  lit,
  logJob,
  map,
  runStep,
  RUNS,
  serialise,
  setContext,
  usesStep,
} from "../support";

const RUN = { id: "9001", attempt: "1" };
const CALLER = "acme/app/.github/workflows/build.yml@refs/heads/main";
const FORGED = "\n[2027-01-04 09:00:00Z INFO JobExtension] Adding .\n";

const MARKS = [
  ...["x-ghcr-signature=1", "&", "x-ghcr-signature=1", "&", "Bearer ", "Bearer x", "password=", "Pwd=x"],
  ...[" -password ", "eyJhbGciOi", "a://u:p@", '"', "\\", '\\"', "'", "***", "\n", "{", "}", '",', FORGED],
];

/** Some jobs have a mark in nearly every string, and some in a few, so that a span is not lost among others. */
const textWith = (density) =>
  fc
    .oneof(
      { weight: 20, arbitrary: fc.constant([]) },
      {
        weight: density,
        arbitrary: fc.array(fc.constantFrom(...MARKS, "w"), { minLength: 1, maxLength: 3 }),
      },
    )
    .chain((pieces) =>
      fc.constantFrom("alpha", "beta", "gamma").map((word) => [word, ...pieces].join(" ").trim()),
    );

function jobsOf(text) {
  const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
  const entries = fc.dictionary(text, text, { maxKeys: 2, noNullPrototype: true });
  const container = fc.record({ image: text, env: maybe(entries), envFirst: fc.boolean() });
  const uses = fc
    .tuple(fc.constantFrom("acme/tool@", "docker://", "./", "$/"), text)
    .map((two) => two.join(""));
  const step = fc.record({
    does: fc.oneof(fc.record({ run: text }), fc.record({ uses }), fc.record({ wait: text })),
    ...{ name: maybe(text), id: text, condition: text, env: maybe(entries), timeout: maybe(text) },
  });
  return fc.record({
    steps: fc.array(step, { minLength: 1, maxLength: 5 }),
    ...{ env: maybe(entries), shell: maybe(text), outputs: maybe(entries), snapshot: maybe(text) },
    ...{ container: maybe(container), services: fc.array(container, { maxLength: 3 }) },
    imageFrom: maybe(fc.constantFrom("matrix", "inputs", "vars")),
    ...{ environment: maybe(text), url: maybe(text), calledAt: maybe(text), olderServer: fc.boolean() },
    ...{ title: text, file: text, commit: text, matrix: maybe(entries), inputs: entries, vars: entries },
  });
}

const jobs = fc.constantFrom(0, 1, 2, 6, 200).chain((density) => jobsOf(textWith(density)));

function stepOf({ does, env, timeout, ...more }) {
  if (does.wait) return controlStep("wait", does.wait);
  const rest = { ...more, environment: env && map(env), timeoutInMinutes: timeout && expr(timeout) };
  return does.run ? runStep(does.run, rest) : usesStep(does.uses, rest);
}

function messageOf(job) {
  const containerOf = ({ image, env = {}, envFirst }) =>
    map(envFirst ? { env: map(env), image } : { image, env: map(env) });
  const contexts = { matrix: job.matrix, inputs: job.inputs, vars: job.vars };
  const viaContext = job.container && job.imageFrom;
  if (viaContext) contexts[viaContext] = { ...contexts[viaContext], image: job.container.image };
  const message = Object.assign(jobIn("plain.log"), {
    fileTable: [
      `.github/workflows/${job.file}`,
      ...(job.calledAt ? ["acme/shared/.github/workflows/a.yml"] : []),
    ],
    jobDisplayName: job.title,
    steps: job.steps.map(stepOf),
    environmentVariables: job.env && [map(job.env)],
    defaults: job.shell && [map({ run: map({ shell: job.shell }) })],
    jobOutputs: job.outputs && map(job.outputs),
    snapshot: job.snapshot && lit(job.snapshot),
    jobContainer: viaContext ? expr(`${viaContext}.image`) : job.container && containerOf(job.container),
    jobServiceContainers: map(
      Object.fromEntries(job.services.map((each, at) => [`s${at}`, containerOf(each)])),
    ),
    actionsEnvironment: job.environment && { name: job.environment, url: job.url && lit(job.url) },
  });
  for (const [name, value] of Object.entries(contexts)) message.contextData[name] = dictionary(value ?? null);
  setContext(message, "github", "event", { head_commit: { message: job.commit } });
  setContext(message, "job", "workflow_ref", truthOf(job).workflow);
  message.variables["system.phaseDisplayName"] = { value: job.title };
  if (job.olderServer) delete message.contextData.job;
  if (job.calledAt) {
    message.variables["system.workflowFileFullPath"] = { value: "acme/shared/.github/workflows/a.yml" };
    message.variables["system.workflowFileRef"] = { value: `refs/heads/${job.calledAt}` };
    message.variables["system.workflowFileSha"] = { value: "9".repeat(40) };
  }
  return message;
}

/** From the job as it was made up, and not from any log. */
function truthOf({ steps, container, services, environment, calledAt }) {
  const actions = steps.flatMap(({ does }) => does.uses ?? []);
  return {
    environment: environment ?? null,
    workflow: calledAt ? `acme/shared/.github/workflows/a.yml@refs/heads/${calledAt}` : CALLER,
    actions,
    images: [
      ...[container, ...services].flatMap((each) => each?.image ?? []),
      ...actions.flatMap((uses) => (uses.startsWith("docker://") ? uses.slice(9) : [])),
    ],
  };
}

function factsIn(log) {
  const message = parseMessage(log, RUN);
  if ("unknown" in message) return {};
  const { images, actions, script, show } = planOf(message);
  const all = {
    environment: environmentIn(message),
    workflow: jobWorkflowIn(message, { repository: "acme/app", workflow_ref: CALLER }),
    ...{ images, actions, script },
  };
  const known = Object.entries(all).filter(([, fact]) => ![fact].flat().some((each) => each?.unknown));
  return { ...Object.fromEntries(known), shown: JSON.stringify(show()) };
}

const FACTS = ["environment", "workflow", "images", "actions", "script"];

/** Checks each job, and that the masks neither left all facts alone nor took them all. */
function holdsFor(extras, logOf) {
  const known = Object.fromEntries(FACTS.map((name) => [name, 0]));
  const numRuns = RUNS.numRuns * 4;
  const property = fc.property(jobs, extras, (job, extra) => {
    const message = messageOf(job);
    const unmasked = factsIn(logJob(message, { find: () => [] }));
    const truth = { ...truthOf(job), script: unmasked.script };
    const seen = factsIn(logOf(message, extra));
    for (const name of FACTS.filter((each) => each in seen)) {
      expect({ [name]: seen[name] }).toEqual({ [name]: truth[name] });
      known[name]++;
    }
    if (seen.script) expect(seen.shown).toBe(unmasked.shown);
    else if (seen.shown) expect(seen.shown).toContain('"HIDDEN"');
  });
  fc.assert(property, { ...RUNS, numRuns });
  for (const name of FACTS) {
    expect(known[name] / numRuns, name).toBeGreaterThan(0.05);
    expect(known[name] / numRuns, name).toBeLessThan(0.99);
  }
}

test("under GitHub's masks", () => {
  holdsFor(fc.constant(undefined), (message) => logJob(message));
});

test("under secrets that the author cut from the job's own text", () => {
  const cut = fc.record({ at: fc.nat(), length: fc.oneof(fc.nat(12), fc.nat(400)) });
  const word = fc.constantFrom(
    "&",
    "Adding",
    ".",
    "jobContainer",
    "actionsEnvironment",
    "image",
    "beta",
    '"',
  );
  holdsFor(fc.array(fc.oneof(cut, word), { minLength: 1, maxLength: 2 }), (message, secrets) => {
    const text = serialise(message);
    for (const [index, secret] of secrets.entries()) {
      const value = typeof secret === "string" ? secret : text.substr(secret.at % text.length, secret.length);
      addSecret(message, value, `S${index}`);
    }
    return logJob(message);
  });
});

test("under any pattern that GitHub may add: a mask from inside one string into a later one", () => {
  const spans = fc.array(fc.record({ from: fc.nat(), ahead: fc.nat(12), anyDepth: fc.boolean() }), {
    minLength: 1,
    maxLength: 2,
  });
  holdsFor(spans, (message, chosen) => {
    const find = (text) => {
      const strings = [...text.matchAll(/^( +)"(?!type|k")[\w.]+": "/gm)].map((found) => ({
        depth: found[1].length,
        at: found.index + found[0].length,
      }));
      return (strings.length > 0 ? chosen : []).map(({ from, ahead, anyDepth }) => {
        const start = strings[from % strings.length];
        // At the same depth, what is left is still valid JSON.
        const later = strings.filter(
          ({ at, depth }) => at >= start.at && (anyDepth || depth === start.depth),
        );
        return [start.at, later[ahead % later.length].at + 1];
      });
    };
    return logJob({ ...message, mask: [] }, { find });
  });
});
