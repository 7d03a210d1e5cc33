export interface WorkflowRef {
  repository: string;
  path: string;
  ref: string;
}

/** `acme/app` */
const REPOSITORY = "[^/]+/[^/]+";
/** `.github/workflows/ci.yml`, with no folder below `workflows`. */
const WORKFLOW_FILE = String.raw`\.github/workflows/[^/]+?`;
/** Any path outside that folder, such as `dynamic/pages/pages-build-deployment` of GitHub's own runs. */
const OTHER_PATH = String.raw`(?!\.github/workflows/).+?`;
/** `refs/heads/main`, or a commit's whole id in SHA-1 or SHA-256. */
const REF_OR_COMMIT = "refs/.+|[0-9a-f]{40}|[0-9a-f]{64}";
/**
 * Such as `acme/app/.github/workflows/ci.yml@refs/heads/main`. Both a file name and a branch can hold `@`. But a
 * file name has no `/`, so the first `@refs/` ends it.
 */
const WORKFLOW_REF = new RegExp(`^(${REPOSITORY})/(${WORKFLOW_FILE}|${OTHER_PATH})@(${REF_OR_COMMIT})$`, "s");
/** Captures `ci.yml` of `.github/workflows/ci.yml`. */
const IN_WORKFLOWS_FOLDER = /^\.github\/workflows\/(.+)$/s;

export function parseWorkflowRef(text: string): WorkflowRef | undefined {
  const [, repository, path, ref] = WORKFLOW_REF.exec(text) ?? [];
  return repository && path && ref ? { repository, path, ref } : undefined;
}

/** The file's name for the repository's own workflow, else its whole path. */
export function workflowName({ repository, path }: WorkflowRef, own: string): string {
  const file = IN_WORKFLOWS_FOLDER.exec(path)?.[1];
  return file && repository.toLowerCase() === own.toLowerCase() ? file : `${repository}/${path}`;
}
