import { SignJWT } from "jose/jwt/sign";
import type { KeyObject } from "node:crypto";
import type { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { dig, digText, isFields, type Fields } from "../../base/json";
import type { Answer, GitHubApi, GitHubTokens } from "./api";

export type Permissions = Record<string, string>;

/** Where the App is looked for: on a repository, or else on its owner. */
export interface Target {
  owner: string;
  repository?: string;
}

// GitHub asks for a start 60 s in the past, and takes no end that is more than ten minutes ahead.
const [BACKDATING, LIFETIME] = [60, 300];
const LEVELS = ["read", "write", "admin"];

const show = (permissions: [string, unknown][]): string =>
  permissions.map((pair) => pair.join(": ")).join(", ");

/** GitHub names the claim whose time it doubts, as in "'Expiration time' claim ('exp') is too far in the future". */
const BLAMES_CLOCK = /'(?:iat|exp)'/;

/** A GitHub App. It keeps every token that it made, so that none is forgotten when a job is refused. */
export class GitHubApp {
  readonly issued: string[] = [];
  /** When it made the last of them. */
  issuedAt = 0;
  private key?: Promise<KeyObject>;
  private skew = 0;
  private readonly installations = new Map<string, Promise<unknown>>();

  constructor(
    readonly api: GitHubApi,
    private readonly id: string,
    private readonly readKey: (deadline: Deadline) => Promise<KeyObject>,
  ) {}

  /** The installation's id, if it has these permissions. */
  async installation(target: Target, permissions: Permissions, deadline: Deadline): Promise<string> {
    const name = [target.owner, target.repository].filter(Boolean).join("/");
    const pending = this.installations.get(name) ?? this.find(target, name, deadline);
    this.installations.set(name, pending);
    const found = await pending;
    if (digText(found, "suspended_at"))
      throw new Fault(
        "store",
        `the GitHub App is suspended for ${target.owner}`,
        "An owner must unsuspend it.",
      );
    const lacking = Object.entries(permissions).filter(
      ([permission, level]) =>
        LEVELS.indexOf(digText(found, "permissions", permission) ?? "") < LEVELS.indexOf(level),
    );
    if (lacking.length > 0)
      throw new Fault(
        "secret-forbidden",
        `the GitHub App lacks the permission ${show(lacking)} for ${target.owner}`,
        "Add it in the App's settings, and have an owner accept it for the installation.",
      );
    return digText(found, "id") ?? "";
  }

  /** A token with exactly these permissions. With no repositories, it is for the owner's organisation. */
  async token(
    owner: string,
    repositories: string[],
    permissions: Permissions,
    deadline: Deadline,
  ): Promise<string> {
    const id = await this.installation({ owner, repository: repositories[0] }, permissions, deadline);
    const wanted = { permissions, ...(repositories.length > 0 && { repositories }) };
    const { status, body, reason } = await this.call(
      "POST",
      ["app", "installations", id, "access_tokens"],
      deadline,
      wanted,
    );
    const token = digText(body, "token");
    if (status !== 201 || !token)
      throw new Fault(
        "store",
        `cannot get a token for ${repositories.map((name) => `${owner}/${name}`).join(", ") || owner}: ${reason}`,
        "`jobguard doctor` says where the App is not installed.",
      );
    this.issued.push(token);
    this.issuedAt = Date.now();
    // GitHub adds metadata: read to every token.
    const given = dig(body, "permissions");
    const asked: Permissions = { metadata: "read", ...permissions };
    const beyond = Object.entries(isFields(given) ? given : {}).filter(
      ([name, level]) => asked[name] !== level,
    );
    if (beyond.length > 0)
      throw new Fault("store", `GitHub made a token with ${show(beyond)}, which was not asked for`);
    return token;
  }

  /** What it takes to revoke these of its tokens, in this process or another. */
  revocable(tokens: string[]): GitHubTokens {
    return { api: this.api.url, tokens, issuedAt: this.issuedAt };
  }

  private async find({ owner, repository }: Target, name: string, deadline: Deadline): Promise<unknown> {
    const places = repository
      ? [["repos", owner, repository]]
      : [
          ["orgs", owner],
          ["users", owner],
        ];
    for (const place of places) {
      const { status, body, reason } = await this.call("GET", [...place, "installation"], deadline);
      if (status === 200 && digText(body, "id")) return body;
      if (status === 301)
        throw new Fault("store", `${name} has moved on GitHub`, "Write its new name in the policy.");
      if (status !== 404) throw new Fault("store", `cannot find the GitHub App on ${name}: ${reason}`);
    }
    throw new Fault(
      "secret-forbidden",
      `the GitHub App is not installed on ${name}`,
      "Install it there, from the App's settings.",
    );
  }

  /** A request as the App itself. If the clocks differ, it is made again by GitHub's. */
  private async call(method: string, path: string[], deadline: Deadline, fields?: Fields): Promise<Answer> {
    const key = await (this.key ??= this.readKey(deadline));
    const attempt = async (): Promise<Answer> => {
      const now = Math.floor((Date.now() + this.skew) / 1000);
      const claims = { iss: this.id, iat: now - BACKDATING, exp: now + LIFETIME };
      return this.api.call(
        method,
        path,
        await new SignJWT(claims).setProtectedHeader({ alg: "RS256", typ: "JWT" }).sign(key),
        deadline,
        fields,
      );
    };
    let answer = await attempt();
    if (answer.status === 401 && BLAMES_CLOCK.test(answer.reason) && answer.date) {
      this.skew = answer.date - Date.now();
      answer = await attempt();
    }
    if (answer.status !== 401) return answer;
    throw new Fault(
      "login",
      `GitHub does not accept App ${this.id}: ${answer.reason}`,
      "Check github.app.id, that the key is one of that App's, and github.api_url.",
    );
  }
}
