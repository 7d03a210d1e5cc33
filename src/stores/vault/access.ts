import { elapsed, type Deadline } from "../../deadline";
import { causeOf } from "../../fault";
import type { Job } from "../../job";
import type { Rule } from "../../policy/policy";
import { expectOk, VaultClient, type Session } from "./client";
import { vaultConnection } from "./connection";
import { applicantFor, login, type Identity, type Token } from "./login";

interface Held {
  token: Promise<Token>;
  staleAt: number;
}

/** One job's dealings with Vault. It logs in when first needed, again when a token runs out, and revokes at the end. */
export class VaultAccess {
  readonly client: VaultClient;
  private readonly held = new Map<string, Held>();
  private issued: Token[] = [];

  constructor(private readonly identity: Identity) {
    this.client = new VaultClient(vaultConnection(identity.settings, identity.env));
  }

  token(job: Job, rule: Rule | undefined, deadline: Deadline): Promise<Token> {
    const applicant = applicantFor(this.identity.settings, job, rule);
    const id = JSON.stringify(applicant);
    const current = this.held.get(id);
    if (current && elapsed() < current.staleAt) return current.token;
    const fresh: Held = { token: login(this.client, this.identity, applicant, deadline), staleAt: Infinity };
    this.held.set(id, fresh);
    fresh.token.then(
      (token) => {
        this.issued.push(token);
        if (token.lifetime) fresh.staleAt = elapsed() + token.lifetime * 1000 * 0.6;
      },
      () => this.held.delete(id),
    );
    return fresh.token;
  }

  session(job: Job, rule: Rule | undefined, deadline: Deadline): Session {
    return async (...request) =>
      this.client.session((await this.token(job, rule, deadline)).value, deadline)(...request);
  }

  /** Revokes every token but the one kept for the job. Gives the reason if one is left to expire. */
  async close(kept: string | undefined, deadline: Deadline): Promise<string | undefined> {
    const done = this.issued.filter(({ owned, value }) => owned && value !== kept);
    this.issued = this.issued.filter((token) => !done.includes(token));
    const failures = await Promise.all(done.map(({ value }) => revoke(this.client, value, deadline)));
    return failures.find(Boolean);
  }
}

/** Gives the reason if the token may still be alive. */
export async function revoke(
  client: VaultClient,
  token: string,
  deadline: Deadline,
): Promise<string | undefined> {
  try {
    const answer = await client.session(token, deadline)("POST", "auth/token/revoke-self");
    if (!answer.reason.includes("batch tokens")) expectOk(answer, "revoke the Vault token");
    return undefined;
  } catch (error) {
    return causeOf(error);
  }
}
