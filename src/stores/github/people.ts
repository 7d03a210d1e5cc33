import type { Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { dig, digList, digText, type Fields } from "../../base/json";
import { PERMISSIONS } from "../../job";
import { onceSettled, SETTLING_STATUSES, timeToSettle, type Answer } from "./api";
import type { GitHubApp, Permissions } from "./app";

export const TEAM_NEEDS: Permissions = { members: "read" };
export const PERMISSION_NEEDS: Permissions = { metadata: "read" };

/** The most members that GitHub lists in one answer. */
const PAGE = 100;
/** Reading all of a larger team could take longer than waiting. */
const MOST_PAGES = 5;

/** Gives GitHub's answer to a question. */
type Ask = (path: string[], query?: Fields) => Promise<Answer>;

const cannotAsk = (team: string, { reason }: Answer): Fault =>
  new Fault("store", `cannot ask about the team ${team}: ${reason}`);

/** Whether the answer says that the person is a member. A 404 says nothing by itself. */
function isActive(team: string, answer: Answer): boolean | undefined {
  const state = digText(answer.body, "state");
  if (answer.status === 200 && state) return state === "active";
  if (answer.status === 404) return undefined;
  throw cannotAsk(team, answer);
}

function once<T>(known: Map<string, T>, key: string, make: () => T): T {
  const value = known.get(key) ?? make();
  known.set(key, value);
  return value;
}

/** Asks GitHub about people, each question once, with tokens that no job is given. */
export class People {
  private readonly tokens = new Map<string, Promise<string>>();
  private readonly memberships = new Map<string, Promise<boolean>>();
  private readonly answers = new Map<string, Promise<Answer>>();

  constructor(private readonly app: GitHubApp) {}

  /** Members of child teams count. Someone who is only invited does not. */
  isInTeam(login: string, team: string, deadline: Deadline): Promise<boolean> {
    return once(this.memberships, `${team} ${login}`, () => this.membership(login, team, deadline));
  }

  /** A page of the team's members, in lower case. A slip in a team's name must not let everyone past a `deny` rule. */
  async expectTeam(team: string, deadline: Deadline, page = 1): Promise<string[]> {
    const ask = await this.aboutTeam(team, deadline);
    const answer = await this.settled(
      `${team} ${page}`,
      () => ask(["members"], { per_page: PAGE, page }),
      deadline,
    );
    if (answer.status === 404)
      throw new Fault("store", `GitHub has no team ${team}`, "Write the team as in its URL.");
    if (answer.status !== 200 || !Array.isArray(answer.body)) throw cannotAsk(team, answer);
    return digList(answer.body).map((member) => digText(member, "login")?.toLowerCase() ?? "");
  }

  async permissionOf(login: string, repository: string, deadline: Deadline): Promise<string> {
    const [owner = "", name = ""] = repository.split("/");
    const path = ["repos", owner, name, "collaborators", login, "permission"];
    const token = await this.token(owner, [name], PERMISSION_NEEDS, deadline);
    const ask = (): Promise<Answer> => this.app.api.call("GET", path, token, deadline);
    const { status, body, reason } = await this.settled(path.join("/"), ask, deadline);
    const base = digText(body, "permission") ?? "";
    if (status !== 200 || !PERMISSIONS.includes(base))
      throw new Fault("store", `cannot ask what ${login} may do in ${repository}: ${reason}`);
    // `permission` calls a maintainer a writer, and `role_name` can be the name of a custom role.
    const maintains =
      digText(body, "role_name") === "maintain" || dig(body, "user", "permissions", "maintain") === true;
    return base === "write" && maintains ? "maintain" : base;
  }

  /**
   * GitHub answers 404 for someone who is no member, and also while the token is too new. So only the whole
   * list of members shows that someone is no member, or a 404 once the token is old enough.
   */
  private async membership(login: string, team: string, deadline: Deadline): Promise<boolean> {
    const ask = await this.aboutTeam(team, deadline);
    const first = await ask(["memberships", login]);
    const said = SETTLING_STATUSES.includes(first.status) ? undefined : isActive(team, first);
    if (said !== undefined) return said;

    for (let page = 1; page <= MOST_PAGES; page++) {
      const members = await this.expectTeam(team, deadline, page);
      if (members.includes(login.toLowerCase())) return true;
      if (members.length < PAGE) return false;
    }
    await deadline.sleep(timeToSettle(this.app.issuedAt));
    return isActive(team, await ask(["memberships", login])) ?? false;
  }

  private async aboutTeam(team: string, deadline: Deadline): Promise<Ask> {
    const [owner = "", slug = ""] = team.split("/");
    const token = await this.token(owner, [], TEAM_NEEDS, deadline);
    return (path, query) =>
      this.app.api.call("GET", ["orgs", owner, "teams", slug, ...path], token, deadline, query);
  }

  private token(
    owner: string,
    repositories: string[],
    needs: Permissions,
    deadline: Deadline,
  ): Promise<string> {
    const scope = [owner, ...repositories].join("/");
    return once(this.tokens, scope, () => this.app.token(owner, repositories, needs, deadline));
  }

  /** For a question to which a token that works gets no 401, 403 or 404. */
  private settled(question: string, ask: () => Promise<Answer>, deadline: Deadline): Promise<Answer> {
    return once(this.answers, question, () => onceSettled(ask, this.app.issuedAt, deadline));
  }
}
