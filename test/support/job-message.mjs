// A whole job message, as GitHub sends it to the real runner.
import { randomUUID } from "node:crypto";
import { githubVariables } from "./host.mjs";
import { dictionary, expr, lit, map, runStep, usesStep } from "./job-parts.mjs";
import { GITHUB_MASKS } from "./worker-masker.mjs";

/** Switches that GitHub sent as "true" with every job in July 2026, and that bear on what the tests look at. */
const FEATURES = [
  "DistributedTask.EnhancedAnnotations",
  "DistributedTask.MarkJobAsFailedOnWorkerCrash",
  "DistributedTask.NewActionMetadata",
  "DistributedTask.UploadStepSummary",
  "RunService.FixEmbeddedIssues",
  "actions.runner.usenode24bydefault",
  "actions_container_action_runner_temp",
  "actions_self_repository",
  "actions_service_container_command",
  "actions_skip_retry_complete_job_upon_known_errors",
];

/** The runner reads the times in its tokens, and checks no signature. */
export function bearerToken(subject) {
  const now = Math.floor(Date.now() / 1000);
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");
  return `${encode({ typ: "JWT", alg: "None" })}.${encode({ sub: subject, nbf: now - 60, exp: now + 3600 })}.`;
}

/** A value of a workflow file. A text that is one whole `${{ … }}` is an expression. */
function templateOf(value) {
  if (Array.isArray(value)) return { type: 1, seq: value.map(templateOf) };
  if (typeof value === "object")
    return map(Object.fromEntries(Object.entries(value).map(([key, item]) => [key, templateOf(item)])));
  return value.startsWith("${{ ") && value.endsWith(" }}") ? expr(value.slice(4, -3)) : lit(value);
}

function stepOf({ name, run, uses, always, env, with: inputs, id }, index) {
  const more = {
    name,
    id: id ?? `__step_${index}`,
    condition: always ? "always()" : "success()",
    ...(env && { environment: templateOf(env) }),
    ...(inputs && { inputs: templateOf(inputs) }),
  };
  return { ...(uses ? usesStep(uses, more) : runStep(run, more)), id: randomUUID() };
}

/** The runner turns each text of this context into a variable, so that `ref` becomes GITHUB_REF. */
function githubContext(address, payload, facts) {
  const pairs = Object.entries(githubVariables(facts))
    .filter(([name]) => /^GITHUB_(?!ACTIONS$|JOB$)/.test(name))
    .map(([name, value]) => [name.slice("GITHUB_".length).toLowerCase(), value]);
  const context = Object.fromEntries(pairs);
  return {
    ...context,
    ref_protected: context.ref_protected === "true",
    repository_owner: context.repository.split("/")[0],
    workflow_sha: context.sha,
    server_url: address,
    api_url: `${address}/api/v3`,
    event: payload,
  };
}

/**
 * `address` is GitHub's, and `service` is where this job reports. A job has the keys of a workflow file, and the
 * facts that `githubVariables` takes. `edit` gets the finished message.
 */
export function jobMessage({ id, address, service }, job) {
  const { steps, environment, container, services, env, outputs, matrix = null, ...rest } = job;
  const { payload = {}, secrets, idTokenUrl = "", edit, ...facts } = rest;
  const github = githubContext(address, payload, facts);
  const settings = {
    ...Object.fromEntries(FEATURES.map((name) => [name, "true"])),
    "system.github.job": githubVariables(facts).GITHUB_JOB,
    "system.github.launch_endpoint": address,
    "system.github.results_endpoint": address,
    "system.runnerEnvironment": "self-hosted",
  };
  const hidden = {
    github_token: "made-up-token-value",
    "system.github.token": "made-up-token-value",
    ...secrets,
  };
  const planId = randomUUID();
  const message = {
    messageType: "RunnerJobRequest",
    jobId: id,
    jobName: "__default",
    jobDisplayName: settings["system.github.job"],
    // The empty values are those that the Worker would fill in, and log.
    plan: {
      ...{ scopeIdentifier: "00000000-0000-0000-0000-000000000000", planType: "actions", version: 0, planId },
      ...{ planGroup: null, artifactUri: null, artifactLocation: null, definition: null, owner: null },
    },
    timeline: { id: planId, changeId: 0, location: null },
    requestId: 0,
    lockedUntil: "0001-01-01T00:00:00",
    fileTable: [`.github/workflows/${facts.workflow ?? "build.yml"}`],
    mask: GITHUB_MASKS.map((value) => ({ type: "regex", value })),
    variables: Object.fromEntries([
      ...Object.entries(settings).map(([name, value]) => [name, { value }]),
      ...Object.entries(hidden).map(([name, value]) => [name, { value, isSecret: true }]),
    ]),
    resources: {
      endpoints: [
        {
          data: { ResultsServiceUrl: address, GenerateIdTokenUrl: idTokenUrl },
          name: "SystemVssConnection",
          url: service,
          authorization: { parameters: { AccessToken: bearerToken(id) }, scheme: "OAuth" },
          isShared: false,
          isReady: true,
        },
      ],
    },
    contextData: {
      github: dictionary(github),
      job: dictionary({
        workflow_ref: github.workflow_ref,
        workflow_sha: github.sha,
        workflow_repository: github.repository,
      }),
      matrix: dictionary(matrix),
      // Without `strategy`, the runner evaluates no expression in a step.
      ...Object.fromEntries(["strategy", "inputs", "needs", "vars"].map((name) => [name, dictionary({})])),
    },
    steps: steps.map(stepOf),
    environmentVariables: env && [templateOf(env)],
    jobContainer: container && templateOf(container),
    jobServiceContainers: services && templateOf(services),
    jobOutputs: outputs && templateOf(outputs),
    actionsEnvironment: environment && { name: environment },
  };
  edit?.(message);
  return message;
}
