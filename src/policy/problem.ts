import { Fault } from "../base/fault";
import { count } from "../base/text";

export interface Position {
  file: string;
  line: number;
  column: number;
}

export interface Problem extends Position {
  message: string;
}

export const showProblem = ({ file, line, column, message }: Problem): string =>
  `${file}:${line}:${column}: ${message}`;

/** Every error in a policy at once. */
export class PolicyFault extends Fault {
  constructor(readonly problems: Problem[]) {
    super(
      "policy",
      `the policy has ${count(problems.length, "error")}`,
      "Run `jobguard check` on the runner.",
    );
  }
}
