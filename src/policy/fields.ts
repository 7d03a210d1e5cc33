import { ORIGINS, PERMISSIONS } from "../job";
import { actionMistake } from "./action-field";
import { anyCase, anyRepositoryCase, compilePatterns, exact, type Fold } from "./pattern";

interface Field {
  fold: Fold;
  /** What is wrong with a brace-free pattern that no job could match. In a `deny` rule that would be a hole. */
  mistake?: (glob: string) => string | undefined;
}

function repositoryMistake(glob: string): string | undefined {
  const address = /^(?:[a-z+]+:\/\/[^/]+\/|git@[^:]+:|(?:www\.)?git(?:hub|lab)\.com\/)(.*)$/i.exec(glob)?.[1];
  const name = (address ?? glob).replace(/(?:\.git)?\/*$/, "");
  if (name !== glob) return `is an address, not a name. Write ${name}`;
  if (!glob.includes("/") && !glob.includes("**")) {
    return glob === "*"
      ? 'stops at the /. Write "*/*"'
      : `is not owner/name. Write ${glob}/* or OWNER/${glob}`;
  }
  return /[^\w./*-]|^\//.test(glob)
    ? "is no repository's name. For several, write a list: [a/b, c/d]"
    : undefined;
}

function refMistake(glob: string): string | undefined {
  if (/\s/.test(glob)) return "holds a space, which no ref does. For several, write a list";
  const folder = /^refs\/(head|tag|pulls|branch|branches)\//.exec(glob)?.[1];
  if (folder)
    return `is in no folder of refs. Did you mean refs/${folder === "tag" ? "tags" : folder === "pulls" ? "pull" : "heads"}/?`;
  if (/^refs\/(?:pull|merge-requests)\/(?!.*\*\*)[^/]+$/.test(glob))
    return `stops before the end of such a ref. Write ${glob}/*`;
  if (/^refs\/(?:[^/]+\/.|.*\*\*)|^\*\*/.test(glob)) return undefined;
  if (/^(?:refs\/)?\*$/.test(glob)) return 'stops at a /. Write "**" for every ref';
  return `is not a full ref, and a tag can have a branch's name. Write refs/heads/${glob} or refs/tags/${glob}`;
}

function workflowMistake(glob: string): string | undefined {
  const name = /^(?:\.?\/)?\.github\/workflows\/(.*)/.exec(glob)?.[1];
  if (name) return `starts inside the repository. Write ${name}`;
  return /\.ya?ml$|[*/]/.test(glob) ? undefined : "is not a file name, such as build.yml";
}

/** A file or a branch can have `@` in its name. Only the one between them may match a pattern's. */
function withOneAt(text: string): string {
  const between = text.includes("@refs/") ? text.indexOf("@refs/") : text.lastIndexOf("@");
  return text.replace(/@/g, (at, index) => (index === between ? at : "\0"));
}

const id: Field = {
  fold: exact,
  mistake: (glob) => (/^[\d*]+$/.test(glob) ? undefined : "is not a numeric id"),
};

const oneOf = (values: readonly string[]): Field => ({
  fold: anyCase,
  mistake: (glob) =>
    values.some((value) => compilePatterns([glob], anyCase)(value))
      ? undefined
      : `is not one of ${values.join(", ")}`,
});

const login: Field = {
  fold: anyCase,
  mistake: (glob) =>
    /^@|[\s,]/.test(glob) ? "is not a login. Leave out any @, and write several as a list" : undefined,
};

const ASSOCIATIONS = [
  "OWNER",
  "MEMBER",
  "COLLABORATOR",
  "CONTRIBUTOR",
  "FIRST_TIME_CONTRIBUTOR",
  "FIRST_TIMER",
  "MANNEQUIN",
  "NONE",
];

function baseMistake(glob: string): string | undefined {
  if (/^refs\/(?:tags|pull|merge-requests)\//.test(glob))
    return "is no branch, and a pull request targets one";
  return refMistake(glob)?.replace(/, and a tag can.*/, () => `. Write refs/heads/${glob}`);
}

const TABLE = {
  repository: { fold: anyCase, mistake: repositoryMistake },
  repository_id: id,
  repository_owner_id: id,
  workflow: { fold: anyRepositoryCase, mistake: workflowMistake },
  job_workflow: {
    fold: (text) => anyRepositoryCase(withOneAt(text)),
    mistake: (glob) =>
      /^[^.].*\/.*@.|\*\*/.test(glob)
        ? undefined
        : "is not owner/repo/.github/workflows/FILE@REF. For any ref, end it in @**",
  },
  ref: { fold: exact, mistake: refMistake },
  ref_protected: oneOf(["true", "false"]),
  event: { fold: exact },
  job: { fold: exact },
  runner: { fold: exact },
  actor: login,
  actor_id: id,
  environment: { fold: anyCase },
  origin: oneOf(ORIGINS),
  author: login,
  author_association: oneOf(ASSOCIATIONS),
  label: { fold: anyCase },
  base_ref: { fold: exact, mistake: baseMistake },
  visibility: oneOf(["public", "internal", "private"]),
  team: {
    fold: anyCase,
    mistake: (glob) =>
      /^(?:\w[\w-]*\/\w[\w.-]*|\*\*)$/.test(glob)
        ? undefined
        : "is not organisation/team, as in the team's URL, with no @ and no *",
  },
  permission: {
    fold: anyCase,
    mistake: (level) => (PERMISSIONS.includes(level) ? undefined : `is not one of ${PERMISSIONS.join(", ")}`),
  },
  action: { fold: exact, mistake: actionMistake },
} satisfies Record<string, Field>;

export type FieldName = keyof typeof TABLE;
export const FIELDS: Record<FieldName, Field> = TABLE;
export const FIELD_NAMES = Object.keys(FIELDS) as FieldName[];
/** An `allow` rule must have one of these. */
export const REPOSITORY_FIELDS: readonly FieldName[] = ["repository", "repository_id", "repository_owner_id"];
/** Only GitHub's API knows these. */
export const PEOPLE_FIELDS: readonly FieldName[] = ["team", "permission"];
