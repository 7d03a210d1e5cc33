import { scriptHash } from "../checks/script-hash";
import { unknownPlan, type Plan, type Unknown } from "../job";
import { dig, digText, isFields, type Fields } from "../json";
import { imagesOf } from "./container";
import { contextValue, hidden, MASK, type Message } from "./message";
import { readToken, resolveToken, showToken, type Token } from "./tokens";

// What differs between runs of one job, or only labels a step. Any other key counts, a future one too.
const NOT_EXECUTED = ["id", "name", "displayName", "displayNameToken"];
const JOB_PARTS = [
  "environmentVariables",
  "defaults",
  "jobContainer",
  "jobServiceContainers",
  "jobOutputs",
  "snapshot",
];

function describeStep(step: Fields): Fields {
  const parts = Object.entries(step).filter(([key, value]) => !NOT_EXECUTED.includes(key) && value !== null);
  return Object.fromEntries(
    parts.map(([key, value]) => [key, key === "reference" ? value : readToken(value)]),
  );
}

function hashOf({ fields }: Message, steps: Fields[]): string | Unknown {
  const present = JOB_PARTS.filter(
    (key) => (fields[key] ?? null) !== null && JSON.stringify(fields[key]) !== "[]",
  );
  const description = {
    ...Object.fromEntries(present.map((key) => [key, readToken(fields[key])])),
    steps: steps.map(describeStep),
    matrix: contextValue(dig(fields, "contextData", "matrix")) ?? null,
  };
  return JSON.stringify(description).includes(MASK)
    ? hidden("a part of it")
    : scriptHash("github", description);
}

/** What a step `uses`, or nothing for a `run` step. */
function actionOf({ reference }: Fields): string | Unknown | undefined {
  if (JSON.stringify(reference ?? "").includes(MASK)) return hidden("it");
  const [type, image, name, path, ref] = ["type", "image", "name", "path", "ref"].map((key) =>
    digText(reference, key),
  );
  if (type === "script") return undefined;
  if (type === "containerRegistry" && image) return `docker://${image}`;
  if (type === "repository" && digText(reference, "repositoryType")?.toLowerCase() === "self")
    return `./${(path ?? "").replace(/^\.\//, "")}`;
  if (type === "repository" && name && ref) return `${name}${path ? `/${path}` : ""}@${ref}`;
  return { unknown: "a step is of a kind that this jobguard does not know" };
}

/** All that the hash covers, much as the workflow file has it. */
function showJob({ fields }: Message, steps: Fields[]): Fields {
  const showStep = (step: Fields): Fields => {
    const parts = Object.entries(describeStep(step)).filter(
      ([key]) => key !== "type" && key !== "reference" && key !== "contextName",
    );
    return {
      uses: actionOf(step),
      ...Object.fromEntries(parts.map(([key, token]) => [key, showToken(token as Token)])),
    };
  };
  return {
    ...Object.fromEntries(JOB_PARTS.map((key) => [key, showToken(readToken(fields[key])) ?? undefined])),
    matrix: contextValue(dig(fields, "contextData", "matrix")) ?? undefined,
    steps: steps.map(showStep),
  };
}

export function planOf(message: Message): Plan {
  const { steps, jobContainer, jobServiceContainers } = message.fields;
  if (!Array.isArray(steps) || !steps.every(isFields)) return unknownPlan("the job message has no steps");
  const actions = steps.flatMap((step) => actionOf(step) ?? []);
  const services = resolveToken(readToken(jobServiceContainers), message);
  const containers = [
    resolveToken(readToken(jobContainer), message),
    // A service's name goes on Docker's command line too, where a second word would be taken for the image.
    ...(isFields(services)
      ? Object.entries(services).map(([name, service]) => (/^[\w.-]+$/.test(name) ? service : undefined))
      : [services]),
  ];
  const stepImages = actions.flatMap((action) =>
    typeof action !== "string" ? action : action.startsWith("docker://") ? imagesOf(action) : [],
  );
  return {
    images: [...containers.flatMap(imagesOf), ...stepImages],
    actions,
    script: hashOf(message, steps),
    show: () => showJob(message, steps),
  };
}
