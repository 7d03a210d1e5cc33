import { spawn, type ChildProcess } from "node:child_process";
import { writeFileSync } from "node:fs";
import type { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { dig, digList, digText } from "../base/json";
import { attemptFile } from "./admission";
import { foldersOf, type GitLabSettings } from "./config";
import { Engine, LABEL } from "./engine";
import type { Executor } from "./executor";
import { holderOf } from "./holder";
import { variablesOf, type Response } from "./response";
import { awaitService } from "./services";

/** `HOST:PORT/PATH:TAG@sha256:DIGEST` or less, such as `node:22`. Not `--privileged`, `/tmp/image` or `a b`. */
const IMAGE_NAME = /^[A-Za-z\d][\w.-]*(?::\d+)?(?:\/\w[\w.-]*)*(?::\w[\w.-]*)?(?:@sha256:[0-9a-f]{64})?$/;
/** Podman would read these from the host's disk, as it does `oci-archive:image.tar`. */
const TRANSPORT =
  /^(?:dir|oci|oci-archive|docker-archive|docker-daemon|containers-storage|tarball|sif|ostree|atomic):/;
/** The `:5000`, `:17` and `@sha256:...` of `registry:5000/db:17@sha256:...`. */
const PORT_TAG_OR_DIGEST = /@.*|:[^/]*/g;
/** `db` or `registry-group-db`, but not `-db` or `a/b`. */
const HOST_ALIAS = /^\w[\w.-]*$/;

const isImageName = (name: string): boolean => IMAGE_NAME.test(name) && !TRANSPORT.test(name);

/** An env file has one `KEY=value` on each line and no escapes, so a value such as a PEM key cannot stand in it. */
const fitsEnvFile = (key: string, value: string): boolean => /^\w+$/.test(key) && !/[\r\n\0]/.test(value);

const PULL = { always: "always", "if-not-present": "missing", never: "never" };

const BEST_SHELL = "exec 2>&1; if command -v bash >/dev/null; then exec bash; else exec sh; fi";

/** `registry/group/db:17` is reachable as `registry-group-db` and `registry__group__db`, as under GitLab's own executor. */
function aliasesOf(service: unknown): string[] {
  const name = (digText(service, "name") ?? "").replace(PORT_TAG_OR_DIGEST, "");
  const all = [
    ...(digText(service, "alias") ?? "").split(/[\s,]+/),
    name.replaceAll("/", "-"),
    name.replaceAll("/", "__"),
  ];
  return [...new Set(all)].filter((alias) => HOST_ALIAS.test(alias));
}

/** Runs scripts in a container that shares no folder with the host. Docker and Podman take the same commands. */
export class ContainerExecutor implements Executor {
  readonly secretsFolder = "/tmp/jobguard-secrets";
  /** Names the job's container, its network and its builds volume. */
  private readonly name: string;
  private readonly engine: Engine;
  private running?: string;

  constructor(
    private readonly settings: GitLabSettings,
    private readonly response: Response,
    private readonly env: Env,
  ) {
    this.name = `jobguard-${response.id}`;
    this.engine = new Engine(settings.executor, env);
  }

  verify(): void {
    const names = [
      this.image(),
      ...digList(this.response, "services").map((service) => digText(service, "name")),
    ];
    if (!names[0])
      throw new Fault(
        "job",
        "the job names no image",
        "Give it an image:, or set gitlab.image in the policy.",
      );
    const odd = names.findIndex((name) => !isImageName(name ?? ""));
    if (odd >= 0) throw new Fault("job", `"${names[odd]}" is not an image's name`);
  }

  start(): void {
    const { name, response, settings } = this;
    const { builds, cache } = foldersOf(settings);
    // A cache is shared by one project's jobs, and not between its protected refs and the others.
    const cacheVolume = `jobguard-cache-${digText(response, "job_info", "project_id")}${dig(response, "git_info", "protected") === true ? "-protected" : ""}`;
    const shared = ["--interactive", "--volume", `${name}:${builds}`, "--volume", `${cacheVolume}:${cache}`];
    const pull = `--pull=${PULL[settings.pull_policy ?? "always"]}`;
    const holder = Buffer.from(JSON.stringify(holderOf(this.env))).toString("base64url");
    this.engine.must("network", "create", `--label=${LABEL}=${holder}`, name);
    for (const [index, service] of digList(response, "services").entries()) {
      const flags = [
        pull,
        "--env-file",
        this.envFile(service, index),
        ...aliasesOf(service).map((alias) => `--network-alias=${alias}`),
      ];
      this.run(
        `${name}-service-${index}`,
        flags,
        digText(service, "name"),
        digList(service, "entrypoint"),
        digList(service, "command"),
      );
    }
    // A shell whose input stays open keeps the container alive between stages.
    if (settings.helper_image)
      this.run(
        `${name}-helper`,
        [settings.pull_policy === "never" ? pull : "--pull=missing", ...shared],
        settings.helper_image,
        ["sh"],
        [],
      );
    this.run(name, [pull, ...shared], this.image(), digList(response, "image", "entrypoint"), ["sh"]);
    // A new volume is root's, and an image may run as another user.
    this.engine.attempt("exec", "--user", "0", name, "chmod", "777", builds, cache);
  }

  shell(own: boolean, output: number): ChildProcess {
    this.running = own || !this.settings.helper_image ? this.name : `${this.name}-helper`;
    // The helper is root. As under GitLab's executor, an image with a user of its own can change what that checks out.
    const script = this.running === this.name ? BEST_SHELL : `umask 0000; ${BEST_SHELL}`;
    return spawn(this.settings.executor, ["exec", "--interactive", this.running, "sh", "-c", script], {
      env: this.engine.env,
      detached: true,
      stdio: ["pipe", output, output],
    });
  }

  /** `exec` passes no signal on. A restart ends every process, and leaves the container for `after_script`. */
  interrupt(force: boolean): void {
    if (this.running) this.engine.attempt("restart", "-t", force ? "0" : "2", this.running);
  }

  sweep(): void {}

  remove(): void {
    this.engine.remove(this.name);
  }

  async ready(deadline: Deadline): Promise<string[][]> {
    const warnings = digList(this.response, "services").map((service, index) =>
      awaitService(
        this.engine,
        `${this.name}-service-${index}`,
        digText(service, "name") ?? "",
        variablesOf(service).get("HEALTHCHECK_TCP_PORT"),
        deadline,
      ),
    );
    return (await Promise.all(warnings)).filter((lines) => lines.length > 0);
  }

  private image(): string | undefined {
    return digText(this.response, "image", "name") ?? this.settings.image;
  }

  private run(
    name: string,
    flags: string[],
    image: string | undefined,
    entrypoint: unknown[],
    command: unknown[],
  ): void {
    const [program, ...words] = entrypoint.map(String);
    const entry = program === undefined ? [] : [`--entrypoint=${program}`];
    this.engine.must(
      "run",
      `--label=${LABEL}=${this.name}`,
      "--detach",
      "--name",
      name,
      "--network",
      this.name,
      ...flags,
      ...entry,
      "--",
      image ?? "",
      ...words,
      ...command.map(String),
    );
  }

  /** Values go in a file: not on a command line, and not into the environment of an engine that runs as root. */
  private envFile(service: unknown, index: number): string {
    const isPublic = (variable: unknown): boolean =>
      dig(variable, "public") === true && !dig(variable, "file");
    const variables = [...variablesOf(this.response, isPublic), ...variablesOf(service)];
    const lines = variables
      .filter(([key, value]) => fitsEnvFile(key, value))
      .map(([key, value]) => `${key}=${value}\n`);
    const path = attemptFile(this.env, `service-${index}.env`);
    writeFileSync(path, lines.join(""), { mode: 0o600 });
    return path;
  }
}
