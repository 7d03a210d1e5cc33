import type { ChildProcess } from "node:child_process";
import type { Deadline } from "../base/deadline";
import type { Settings } from "../policy/policy";

/** A way to run a job's scripts out of reach of the runner key. */
export interface Executor {
  /** Throws unless jobs can be run so. */
  verify(settings: Settings): void;
  start(): void;
  /** Waits until the job's services listen. Gives a warning for each that does not. */
  ready?(deadline: Deadline): Promise<string[][]>;
  /** Where the job's secret files go. */
  readonly secretsFolder: string;
  /** Starts a shell that reads its script from standard input, and writes to `output`. `own` says that the script is the author's. */
  shell(own: boolean, output: number): ChildProcess;
  /** Ends all that the shell started: politely first, and for certain with `force`. */
  interrupt(force: boolean): void;
  /** Called after each stage. */
  sweep(): void;
  remove(): void;
}
