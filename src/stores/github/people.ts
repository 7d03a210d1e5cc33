import type { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { dig, digText } from "../../base/json";
import { PERMISSIONS } from "../../job";
import type { Answer } from "./api";
import type { GitHubApp, Permissions } from "./app";

export const TEAM_NEEDS: Permissions = { members: "read" };
export const PERMISSION_NEEDS: Permissions = { metadata: "read" };

/** Asks GitHub about people, each question once, with tokens that no job is given. */
export class People {
  private readonly tokens = new Map<string, Promise<string>>();
  private readonly answers = new Map<string, Promise<Answer>>();

  constructor(private readonly app: GitHubApp) {}

  /** Members of child teams count. Someone who is only invited does not. */
  async isInTeam(login: string, team: string, deadline: Deadline): Promise<boolean> {
    const { status, body, reason } = await this.aboutTeam(team, ["memberships", login], deadline);
    const state = digText(body, "state");
    if (status === 200 && state) return state === "active";
    if (status !== 404) throw new Fault("store", `cannot ask about the team ${team}: ${reason}`);
    // A team that does not exist answers the same, and a slip in a deny rule must not let everyone in.
    await this.expectTeam(team, deadline);
    return false;
  }

  async expectTeam(team: string, deadline: Deadline): Promise<void> {
    const { status, body, reason } = await this.aboutTeam(team, [], deadline);
    if (status === 404)
      throw new Fault("store", `GitHub has no team ${team}`, "Write the team as in its URL.");
    if (status !== 200 || !digText(body, "slug"))
      throw new Fault("store", `cannot ask about the team ${team}: ${reason}`);
  }

  async permissionOf(login: string, repository: string, deadline: Deadline): Promise<string> {
    const [owner = "", name = ""] = repository.split("/");
    const path = ["repos", owner, name, "collaborators", login, "permission"];
    const { status, body, reason } = await this.get(path, owner, [name], PERMISSION_NEEDS, deadline);
    const base = digText(body, "permission") ?? "";
    if (status !== 200 || !PERMISSIONS.includes(base))
      throw new Fault("store", `cannot ask what ${login} may do in ${repository}: ${reason}`);
    // `permission` calls a maintainer a writer, and `role_name` can be the name of a custom role.
    const maintains =
      digText(body, "role_name") === "maintain" || dig(body, "user", "permissions", "maintain") === true;
    return base === "write" && maintains ? "maintain" : base;
  }

  private aboutTeam(team: string, rest: string[], deadline: Deadline): Promise<Answer> {
    const [owner = "", slug = ""] = team.split("/");
    return this.get(["orgs", owner, "teams", slug, ...rest], owner, [], TEAM_NEEDS, deadline);
  }

  private get(
    path: string[],
    owner: string,
    repositories: string[],
    needs: Permissions,
    deadline: Deadline,
  ): Promise<Answer> {
    const [scope, question] = [[owner, ...repositories].join("/"), path.join("/")];
    const token = this.tokens.get(scope) ?? this.app.token(owner, repositories, needs, deadline);
    this.tokens.set(scope, token);
    const answer =
      this.answers.get(question) ?? token.then((value) => this.app.api.call("GET", path, value, deadline));
    this.answers.set(question, answer);
    return answer;
  }
}
