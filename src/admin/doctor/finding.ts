export interface Finding {
  check: string;
  message: string;
  /** Present exactly when something is wrong. */
  fix?: string;
  /** Present for a weakness that the admin may have chosen. It does not change the exit status. */
  advice?: string;
}
