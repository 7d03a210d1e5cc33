export interface Finding {
  check: string;
  message: string;
  /** Present exactly when something is wrong. */
  fix?: string;
  /** Present for a weakness that the admin may have chosen. It does not change the exit status. */
  advice?: string;
}

/** A command starts with a small letter. What no command can do is a sentence, and so becomes a comment. */
const forShell = (text: string | undefined): string | undefined =>
  text && (/^[a-z]/.test(text) ? text : `# ${text}`);

/** The finding with a fix that can be pasted into a shell. */
export const pastable = (finding: Finding): Finding => ({
  ...finding,
  fix: forShell(finding.fix),
  advice: forShell(finding.advice),
});
