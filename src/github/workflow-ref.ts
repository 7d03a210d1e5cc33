export interface WorkflowRef {
  repository: string;
  path: string;
  ref: string;
}

// Both a file name and a branch can hold `@`. But a file name has no `/`, so the first `@refs/` ends it.
const WORKFLOW_REF =
  /^([^/]+\/[^/]+)\/(\.github\/workflows\/[^/]+?|(?!\.github\/workflows\/).+?)@(refs\/.+|[0-9a-f]{40}|[0-9a-f]{64})$/s;

export function parseWorkflowRef(text: string): WorkflowRef | undefined {
  const [, repository, path, ref] = WORKFLOW_REF.exec(text) ?? [];
  return repository && path && ref ? { repository, path, ref } : undefined;
}

/** The file's name for the repository's own workflow, else its whole path. */
export function workflowName({ repository, path }: WorkflowRef, own: string): string {
  const file = /^\.github\/workflows\/(.+)$/s.exec(path)?.[1];
  return file && repository.toLowerCase() === own.toLowerCase() ? file : `${repository}/${path}`;
}
