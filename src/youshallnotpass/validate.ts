import { existsSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { Deadline } from "../base/deadline";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";
import { failedWith } from "../checks/check";
import { Chat } from "../report/chat";
import type { Notice } from "../report/chat-format";
import { checkDetails, layOut, type Detail } from "../report/outcome";
import { pathMistake } from "../secrets/path";
import { encodePath, VaultClient, type Session } from "../stores/vault/client";
import { vaultConnection } from "../stores/vault/connection";
import { loginAt } from "../stores/vault/login";
import { runLegacyChecks } from "./checks";
import { checksFor, Documents } from "./documents";
import { awaitDeletion, writeScratch } from "./scratch";

const REQUEST_WAIT = 30_000;

export type Options = Record<
  | "ciProjectPath"
  | "ciProjectNamespace"
  | "ciPipelineId"
  | "ciUserEmail"
  | "ciPlatform"
  | "checkType"
  | "vaultAddr"
  | "vaultClient"
  | "vaultRoot"
  | "timeout",
  string
> &
  Partial<
    Record<
      | "ciJobImage"
      | "ciJobScript"
      | "ciJobName"
      | "vaultExternalAddr"
      | "vaultRole"
      | "vaultLoginPath"
      | "vaultToken"
      | "jwtToken"
      | "preValidationToken",
      string
    >
  >;

function checkOptions(options: Options): void {
  const { vaultRoot, ciProjectPath, ciProjectNamespace, ciUserEmail } = options;
  const mistake =
    (options.vaultClient.toLowerCase() !== "hashicorp" && "--vault-client must be Hashicorp") ||
    (!/^git(?:hub|lab)$/i.test(options.ciPlatform) && "--ci-platform must be github or gitlab") ||
    (!/^\d+$/.test(options.timeout) && "--timeout must be a number of seconds") ||
    (!options.jwtToken && !options.vaultToken && "either --jwt-token or --vault-token is required") ||
    (options.jwtToken && !options.vaultLoginPath && "--jwt-token needs --vault-login-path") ||
    (ciUserEmail.includes("/") && "--ci-user-email cannot hold a /") ||
    pathMistake("vault", [vaultRoot, ciProjectNamespace, ciProjectPath, ciUserEmail].join("/"));
  if (mistake) throw new Fault("usage", mistake);
}

async function logIn(options: Options, env: Env): Promise<Session> {
  // Its documentation uses plain HTTP, and its users' addresses keep working.
  const client = new VaultClient(
    vaultConnection({ folder: resolve("."), vault: { address: [options.vaultAddr], allow_http: true } }, env),
  );
  const {
    jwtToken: jwt,
    vaultLoginPath = "",
    vaultRole: role = options.ciProjectPath.replaceAll("/", "-"),
  } = options;
  const token = jwt
    ? (await loginAt(client, vaultLoginPath.replace(/^\//, ""), { jwt, role }, new Deadline(REQUEST_WAIT)))
        .value
    : options.vaultToken;
  return (...request) => client.session(token, new Deadline(REQUEST_WAIT))(...request);
}

/** `job-12.ok`, but not `../marker` or `.hidden`. */
const PLAIN_FILE_NAME = /^[\w-][\w.=-]*$/;

async function isApproved(session: Session, options: Options, ask: (link: string) => void): Promise<boolean> {
  const { vaultRoot, ciProjectPath, ciUserEmail, preValidationToken: marker } = options;
  if (marker && !PLAIN_FILE_NAME.test(marker))
    throw new Fault("usage", "the pre-validation token must be a plain file name");
  if (marker && existsSync(marker)) return true;
  const folder = `${ciProjectPath}/scratch/${ciUserEmail}`;
  const path = await writeScratch(session, `${vaultRoot}/${folder}`, options.ciPipelineId);
  ask(
    `${options.vaultExternalAddr ?? options.vaultAddr}/ui/vault/secrets/${vaultRoot}/list/${encodePath(folder)}`,
  );
  const approved = await awaitDeletion(
    session,
    path,
    `${vaultRoot}/${ciProjectPath}/whitelist`,
    Number(options.timeout),
  );
  if (approved && marker && options.checkType !== "image") writeFileSync(marker, "");
  return approved;
}

/** What YouShallNotPass's `validate-token` does. Says whether the job may run. */
export async function validate(
  options: Options,
  env: Env,
  say: (...lines: string[]) => void,
): Promise<boolean> {
  checkOptions(options);
  const { ciProjectPath: project, ciProjectNamespace: namespace, ciJobName: job = "" } = options;
  const session = await logIn(options, env);
  const documents = new Documents(session, options.vaultRoot);
  const [{ logger }, config, whitelist] = await Promise.all([
    documents.namespace(namespace),
    documents.project(project),
    documents.whitelist(namespace, project),
  ]);

  const mattermost = logger?.options;
  const chat = new Chat(
    mattermost
      ? [
          {
            mattermost: mattermost.url,
            channel: mattermost.channelId,
            token: mattermost.token,
            on: ["refusal", "approval", "admission"],
          },
        ]
      : [],
    { env, allowHttp: true },
    (value) => Promise.resolve(value as string),
  );
  const type = /^(?:image|script)$/.test(options.checkType) ? options.checkType : "all";
  const subject = {
    type,
    job,
    platform: options.ciPlatform.toLowerCase(),
    image: options.ciJobImage ?? "",
    script: options.ciJobScript ?? "",
  };
  const results = runLegacyChecks(checksFor(config, job), whitelist, subject, new Date());
  const details: Detail[] = [["job", `${project}, ${job}`], ...checkDetails(results)];
  const tell = (event: Notice["event"], title: string, link?: string): void => {
    say(...layOut(`jobguard: ${title}.`, link ? [...details, ["delete", link]] : details));
    chat.post({ event, title, details, link });
  };

  const ask = (link: string): void => tell("approval", "Delete the scratch code to approve this job", link);
  const aborted = failedWith(results, "deny").length > 0;
  const admitted =
    !aborted && (failedWith(results, "approve").length === 0 || (await isApproved(session, options, ask)));
  tell(
    admitted ? "admission" : "refusal",
    admitted ? "The job may run" : aborted ? "A check refuses the job" : "Nobody approved the job in time",
  );
  for (const failure of await chat.flush(new Deadline(1800)))
    say(`warning: Mattermost was not told: ${failure}.`);
  return admitted;
}
