import { spawnSync } from "node:child_process";
import { causeOf, Fault } from "../base/fault";
import { writeAll, type Env } from "../base/files";
import { digText, parseJson } from "../base/json";
import { inert } from "../base/text";
import { quoteServer } from "../net/quote";
import { isAbandoned, type Holder } from "./holder";

/** On each container, the job's name. On the job's network, its holder. */
export const LABEL = "jobguard.job";

/** Docker or Podman, which take the same commands. */
export class Engine {
  readonly env: Env;

  constructor(
    readonly program: string,
    env: Env,
  ) {
    this.env = Object.fromEntries(Object.entries(env).filter(([name]) => !name.startsWith("CUSTOM_ENV_")));
  }

  /** Gives what it printed, or the reason for a failure. */
  attempt(...words: string[]): { stdout: string; stderr: string; failure?: string } {
    const { status, error, stdout, stderr } = spawnSync(this.program, words, {
      env: this.env,
      encoding: "utf8",
      stdio: ["ignore", "pipe", "pipe"],
    });
    const failure = error
      ? causeOf(error)
      : status === 0
        ? undefined
        : quoteServer(stderr.slice(-300), []) || `status ${status}`;
    return { stdout: stdout ?? "", stderr: stderr ?? "", failure };
  }

  must(...words: string[]): void {
    const { failure } = this.attempt(...words);
    if (failure) throw new Fault("delivery", `${this.program} ${words[0]} failed: ${failure}`);
  }

  inspect(kind: "container" | "network", name: string): unknown {
    return (parseJson(this.attempt(kind, "inspect", name).stdout) as unknown[] | undefined)?.[0];
  }

  /** Removes a job's containers, its builds volume and its network. */
  remove(name: string): void {
    const listed = this.attempt("ps", "--all", "--quiet", "--filter", `label=${LABEL}=${name}`);
    const containers = listed.stdout.split("\n").filter(Boolean);
    // Podman would first wait ten seconds for each to stop.
    for (const each of containers) this.attempt("kill", each);
    const { failure } =
      containers.length > 0 ? this.attempt("rm", "--force", "--volumes", ...containers) : listed;
    if (failure) writeAll(2, `jobguard: cannot remove the containers of ${name}: ${inert(failure)}.\n`);
    this.attempt("volume", "rm", "--force", name);
    this.attempt("network", "rm", name);
  }

  /** The jobs that a killed runner left, by name. */
  abandoned(): [name: string, holder: Holder][] {
    return this.list("network", "ls", "--filter", `label=${LABEL}`, "--format", "{{.Name}}").flatMap(
      (name): [string, Holder][] => {
        const about = this.inspect("network", name);
        const label = digText(about, "Labels", LABEL) ?? digText(about, "labels", LABEL) ?? "";
        const holder = parseJson(Buffer.from(label, "base64url").toString()) as Holder | undefined;
        return holder && isAbandoned(holder) ? [[name, holder]] : [];
      },
    );
  }

  private list(...words: string[]): string[] {
    return this.attempt(...words)
      .stdout.split("\n")
      .filter(Boolean);
  }
}
