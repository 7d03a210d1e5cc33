import { Fault } from "../base/fault";
import { count } from "../base/text";

export interface Position {
  file: string;
  line: number;
  column: number;
}

/** What `check` reports. Its message may quote the policy. */
export interface Problem extends Position {
  message: string;
}

/**
 * An error that keeps a policy from being read. The text at that place can be a secret, as in `token:SECRET` or in an
 * include that names the wrong file. So only `check` shows the message, and all else shows the kind.
 */
export interface Mistake extends Problem {
  /** In jobguard's own words, with nothing from the document. */
  kind: string;
}

export const showPosition = ({ file, line, column }: Position): string => `${file}:${line}:${column}`;

export const showProblem = (mistake: Mistake): string => `${showPosition(mistake)}: ${mistake.kind}`;

export const RUN_CHECK = "Run `jobguard check` on the runner.";

/** Every error in a policy at once. */
export class PolicyFault extends Fault {
  constructor(readonly problems: Mistake[]) {
    super("policy", `the policy has ${count(problems.length, "error")}`, RUN_CHECK);
  }
}

/** A value of the policy that turns out to be wrong when it is used. Only `check` shows `quoted`. */
export class ValueFault extends Fault {
  constructor(
    message: string,
    readonly quoted: string,
  ) {
    super("policy", message, RUN_CHECK);
  }
}
