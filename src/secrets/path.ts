import { Fault } from "../base/fault";
import { FACTS, splitRepository, type Fact, type Job } from "../job";
import type { Reference, StoreName } from "./reference";

const INSERT = /\$\{([^}]*)\}/g;
const INSERTS = [
  "pool",
  "repository_owner",
  "repository_name",
  ...FACTS.filter((fact) => fact !== "base_ref"),
];

export const insertsOf = (template: string): string[] =>
  [...template.matchAll(INSERT)].map(([, name = ""]) => name);

export const replaceInserts = (template: string, by: (name: string) => string): string =>
  template.replace(INSERT, (_, name: string) => by(name));

export function templateMistake(template: string): string | undefined {
  const unknown = insertsOf(template).find((name) => !INSERTS.includes(name));
  if (unknown !== undefined) return `has \${${unknown}}, which is not one of ${INSERTS.join(", ")}`;
  return template.replace(INSERT, "").includes("${") ? "has a ${ that is never closed" : undefined;
}

/** An empty segment, `.`, `..`, or one with a control character such as a line break. */
const isUnsafeSegment = (segment: string): boolean => /^\.{0,2}$|\p{Cc}/u.test(segment);

export function pathMistake(store: StoreName, path: string): string | undefined {
  if (store === "vault" && (path.split("/").some(isUnsafeSegment) || !path.includes("/"))) {
    return `"${path}" is not a path such as secret/team/app: it needs a mount, and no empty, . or .. part`;
  }
  return templateMistake(path);
}

function factFor(name: string, job: Job, pool: string | undefined): Fact {
  if (name === "pool") return pool ?? null;
  if (name === "repository_owner") return splitRepository(job).owner;
  if (name === "repository_name") return splitRepository(job).name;
  return job[name as (typeof FACTS)[number]];
}

/** The start of `refs/heads/main` or `refs/tags/v1`, whose slashes are not the author's choice. */
const REF_FOLDER = /^refs\/\w+\//;
/**
 * Marks that separate, escape or match in a path, a URL or a list, as in the branch `a/b`, `a#key` or
 * `a%2Fb`.
 */
const RESHAPES_PATH = /[/\\#?%*+,:]/;

/**
 * Inserts facts. The job's author chooses some of them, so only a repository, whose slashes the platform
 * sets, may span segments: `${ref}` would otherwise let the branch `a/b` into the folder of the branch `a`.
 */
export function fill(template: string, job: Job, pool: string | undefined): string {
  return template.replace(INSERT, (insert, name: string) => {
    const value = factFor(name, job, pool);
    if (!value) {
      const why =
        value === undefined
          ? "could not be established"
          : `this ${name === "pool" ? "policy" : "job"} does not have`;
      throw new Fault("secret", `${template} needs ${insert}, which ${why}`, job.unknown?.[name as "ref"]);
    }
    const spans = name === "repository" || name === "repository_owner";
    const segments = spans ? value.split("/") : [name === "ref" ? value.replace(REF_FOLDER, "") : value];
    if (segments.some((segment) => isUnsafeSegment(segment) || RESHAPES_PATH.test(segment))) {
      throw new Fault("secret", `${insert} is "${value}", which would change the shape of ${template}`);
    }
    return value;
  });
}

export function fillReference(reference: Reference, job: Job, pool: string | undefined): Reference {
  const post = Object.entries(reference.post ?? {}).map(
    ([field, values]) => [field, values.map((value) => fill(value, job, pool))] as const,
  );
  return {
    ...reference,
    path: fill(reference.path, job, pool),
    post: reference.post && Object.fromEntries(post),
  };
}
