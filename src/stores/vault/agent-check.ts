import { Fault } from "../../base/fault";
import { dig, digText, parseJson } from "../../base/json";
import type { Request, Response } from "../../net/messages";

// A Vault Agent or Proxy can put its own token on every request. The hook would then read with the agent's
// rights, and revoke the agent's token. Nothing in an answer shows that, so it is asked.

type Outgoing = Omit<Request, "url">;
type Ask = (path: string, request: Outgoing) => Promise<Response>;

const TOKEN = "X-Vault-Token";
/** Such as `/v1/auth/jobguard-build/login`. */
const isLogin = (path: string): boolean => /^\/v1\/auth\/.+\/login$/.test(path);

/** Anyone may ask for the mounts. Vault lists those that the token can use, so none if there is no token. */
async function addsNoToken(ask: Ask): Promise<boolean> {
  const { status, text } = await ask("/v1/sys/internal/ui/mounts", {});
  const lists = ["auth", "secret"].map((kind) => dig(parseJson(text), "data", kind));
  return status === 200 && lists.every((list) => JSON.stringify(list) === "{}");
}

export class AgentCheck {
  /** The tokens that the hook's own logins made, and whether each may look itself up. */
  private readonly own = new Map<string, boolean>();
  private readonly direct = new Map<string, Promise<boolean>>();
  private readonly lookups = new Map<string, Promise<Response | undefined>>();

  expect(token: string, mayLookUp: boolean): void {
    this.own.set(token, mayLookUp);
  }

  /** Sends the request, unless it has one of those tokens and the address would replace it. */
  async around(address: string, path: string, request: Outgoing, ask: Ask): Promise<Response> {
    if (isLogin(path)) {
      const response = ask(path, request);
      // Beside the login, the question costs no round trip.
      void this.isDirect(address, ask);
      return response;
    }
    const token = request.headers?.[TOKEN] ?? "";
    if (!this.own.has(token) || (await this.isDirect(address, ask))) return ask(path, request);
    return (await this.lookUp(address, token, ask)) ?? ask(path, request);
  }

  private isDirect(address: string, ask: Ask): Promise<boolean> {
    const answer = this.direct.get(address) ?? addsNoToken(ask).catch(() => false);
    this.direct.set(address, answer);
    return answer;
  }

  /** Gives nothing if the token arrives, and the answer if the server is in trouble, so that it is tried again. */
  private lookUp(address: string, token: string, ask: Ask): Promise<Response | undefined> {
    const judge = (response: Response): Response | undefined => {
      if (response.status !== 200 && response.status !== 403) return response;
      const isOwn =
        response.status === 200
          ? digText(parseJson(response.text), "data", "id") === token
          : !this.own.get(token);
      if (isOwn) return undefined;
      throw new Fault(
        "login",
        `${address} does not pass on the job's Vault token, as an agent with use_auto_auth_token = "force" does not`,
        "Use Vault's own address, or a listener that does not force its token. To act as the agent, set vault.auth.method: token.",
      );
    };
    const id = `${address} ${token}`;
    const known = this.lookups.get(id);
    if (known) return known;
    const lookup = ask("/v1/auth/token/lookup-self", { headers: { [TOKEN]: token } }).then(judge);
    this.lookups.set(id, lookup);
    lookup.then(
      (trouble) => trouble && this.lookups.delete(id),
      () => this.lookups.delete(id),
    );
    return lookup;
  }
}
