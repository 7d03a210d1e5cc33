export interface Finding {
  check: string;
  message: string;
  /** Present exactly when something is wrong. */
  fix?: string;
}
