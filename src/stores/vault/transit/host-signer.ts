import { Deadline, elapsed } from "../../../base/deadline";
import { causeOf, Fault } from "../../../base/fault";
import { digText } from "../../../base/json";
import { encodePath, type Answer } from "../client";
import { HostFault, revoke, type Token } from "../login";
import { signPath, signPolicy } from "../signing-key";
import { logInAsHost, type Host } from "./host-login";
import type { Signer } from "./signer";

interface HostToken extends Token {
  endsAt: number;
  usesLeft: number;
  hasSigned?: boolean;
}

const LONGEST_WAIT = 60_000;
const RENEWAL_WAIT = 10_000;

/** Vault itself revokes a token at its last use. */
const isOver = (token: HostToken): boolean => token.usesLeft <= 0 || elapsed() >= token.endsAt;

function whyUnsigned({ status, reason }: Answer, pool: string): Fault {
  const hint =
    status === 403
      ? `Give the hosts' role the Vault policy ${signPolicy(pool)}, which \`jobguard vault setup\` writes.`
      : "Run `jobguard vault setup`.";
  return new HostFault("login", `the host cannot sign at ${signPath(pool)}: ${reason}`, hint);
}

/**
 * Has Transit sign under the host's token, which never leaves this object. A secret id may work only once, so one login
 * serves the whole job, unless Vault ends its token first.
 */
export class HostSigner implements Signer {
  private token?: HostToken;
  /** One request at a time, so that the token's uses can be counted. */
  private queue: Promise<unknown> = Promise.resolve();
  private renewal?: NodeJS.Timeout;
  private isClosed = false;

  constructor(private readonly host: Host) {}

  sign(input: string, version: number | undefined, deadline: Deadline): Promise<string> {
    const signature = this.queue.then(() => this.signNow(input, version, deadline));
    this.queue = signature.catch(() => undefined);
    return deadline.race(signature);
  }

  async close(deadline: Deadline): Promise<string | undefined> {
    this.isClosed = true;
    const unanswered = this.token
      ? undefined
      : await deadline.race(this.queue).then(() => undefined, causeOf);
    clearTimeout(this.renewal);
    const { token } = this;
    this.token = undefined;
    if (!token) return unanswered && "its login has not been answered";
    if (isOver(token)) return undefined;
    if (token.isBatch) return "Vault cannot revoke a batch token. Give the hosts' role token_type=service";
    return revoke(this.host.client, token.value, deadline);
  }

  private async signNow(input: string, version: number | undefined, deadline: Deadline): Promise<string> {
    const { pool } = this.host.settings;
    if (!pool) throw new Fault("policy", "the policy names no pool, which has the signing key", "Set pool.");
    const fields = {
      input: Buffer.from(input).toString("base64"),
      marshaling_algorithm: "jws",
      key_version: version,
    };
    const ask = async (): Promise<Answer> => {
      const token = await this.liveToken(deadline);
      token.usesLeft--;
      const answer = await this.host.client.session(token.value, deadline)(
        "POST",
        encodePath(signPath(pool)),
        fields,
      );
      token.hasSigned ||= answer.ok;
      return answer;
    };
    const earlier = this.token;
    let answer = await ask();
    // The token ended while the request was on its way, or someone has revoked it.
    if (
      answer.status === 403 &&
      earlier &&
      earlier === this.token &&
      (earlier.hasSigned || isOver(earlier))
    ) {
      // It is still alive if it has only lost its right.
      if (!isOver(earlier)) await revoke(this.host.client, earlier.value, deadline);
      this.token = undefined;
      answer = await ask();
    }
    const signature = digText(answer.body, "data", "signature");
    if (answer.ok && signature) return signature;
    throw whyUnsigned({ ...answer, reason: answer.reason || "the answer has no signature" }, pool);
  }

  private async liveToken(deadline: Deadline): Promise<HostToken> {
    deadline.check();
    if (this.isClosed) throw new Fault("cancelled", "the host has logged out");
    if (this.token && !isOver(this.token)) return this.token;
    // If a signal ends the job's deadline, the answer is still awaited, so that its token can be revoked.
    const own = new Deadline(Math.round(Math.min(deadline.remaining(), LONGEST_WAIT)));
    const token = await logInAsHost(this.host, own).catch((error: unknown) => {
      if (!(error instanceof Fault)) throw error;
      throw new HostFault(error.code, `the host's login failed: ${error.message}`, error.hint);
    });
    this.token = { ...token, endsAt: Infinity, usesLeft: token.uses || Infinity };
    this.noteLifetime(this.token, token.lifetime);
    return this.token;
  }

  /** A job can wait for approval for longer than the token lives. A renewal would cost a limited token a use. */
  private noteLifetime(token: HostToken, seconds: number): void {
    if (!seconds) return;
    token.endsAt = elapsed() + seconds * 1000;
    if (token.isBatch || token.uses || this.isClosed) return;
    const renew = async (): Promise<void> => {
      const session = this.host.client.session(token.value, new Deadline(RENEWAL_WAIT));
      const { body } = await session("POST", "auth/token/renew-self");
      if (token === this.token) this.noteLifetime(token, Number(digText(body, "auth", "lease_duration")));
    };
    clearTimeout(this.renewal);
    const wait = Math.min(seconds * 500, 3_600_000);
    this.renewal = setTimeout(() => void renew().catch(() => undefined), wait).unref();
  }
}
