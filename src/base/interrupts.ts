import { Deadline } from "./deadline";
import { asFault, Fault } from "./fault";

export const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR2", "SIGALRM"] as const;

/** A deadline that a signal or an uncaught error ends too, so that each takes the path of any other fault. */
export function interruptibleDeadline(length: number, watchdog?: (ms: number) => void): Deadline {
  const deadline = new Deadline(length, watchdog);
  for (const signal of SIGNALS)
    process.on(signal, () => deadline.end(new Fault("signal", `the guard received ${signal}`)));
  process.on("uncaughtException", (error) => deadline.end(asFault(error)));
  return deadline;
}
