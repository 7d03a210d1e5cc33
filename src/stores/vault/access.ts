import { elapsed, type Deadline } from "../../base/deadline";
import { Fault } from "../../base/fault";
import type { Job } from "../../job";
import type { Rule } from "../../policy/policy";
import { applicantFor, guardApplicant, methodOf, runKeyApplicant, type Applicant } from "./applicant";
import { VaultClient, type Session } from "./client";
import { vaultConnection, type Connection } from "./connection";
import { HostFault, login, revoke, type Identity, type Token } from "./login";
import type { TransitLogin } from "./transit/login";

interface Held {
  token: Promise<Token>;
  staleAt: number;
}

const lacksRole = (error: unknown): boolean =>
  error instanceof Fault &&
  !(error instanceof HostFault) &&
  error.code === "login" &&
  error.message.includes("could not be found");

/** One job's dealings with Vault. It logs in when first needed, again when a token runs out, and revokes at the end. */
export class VaultAccess {
  readonly client: VaultClient;
  private readonly held = new Map<string, Held>();
  private issued: Token[] = [];
  private hasGuardRole = true;
  private transit?: Promise<TransitLogin>;

  constructor(
    private readonly identity: Identity,
    connection: Connection = vaultConnection(identity.settings, identity.env),
  ) {
    this.client = new VaultClient(connection);
  }

  /** The token for the job's secrets. The job may be given it. */
  async token(job: Job, rule: Rule | undefined, deadline: Deadline): Promise<Token> {
    return this.tokenAs(applicantFor(this.identity.settings, job, rule), deadline);
  }

  session(job: Job, rule: Rule | undefined, deadline: Deadline): Session {
    return this.sessionWith(() => this.token(job, rule, deadline), deadline);
  }

  /** For what the guard reads for itself: includes, chat tokens and run keys. No job is given this token. */
  guardSession(job: Job, rule: Rule | undefined, deadline: Deadline): Session {
    return this.sessionWith(() => this.guardToken(job, rule, deadline), deadline);
  }

  /** Revokes every token but the one kept for the job. Gives the reason if one is left to expire. */
  async close(kept: string | undefined, deadline: Deadline): Promise<string | undefined> {
    const done = this.issued.filter(({ owned, isBatch, value }) => owned && !isBatch && value !== kept);
    this.issued = this.issued.filter((token) => !done.includes(token));
    const failures = await Promise.all([
      this.transit?.then(
        (transit) => transit.close(deadline),
        () => undefined,
      ),
      ...done.map(({ value }) => revoke(this.client, value, deadline)),
    ]);
    return failures.find(Boolean);
  }

  /** Where there is no role for the guard, as in a Vault that 0.1.0 set up, the job's own role has those rights. */
  private async guardToken(job: Job, rule: Rule | undefined, deadline: Deadline): Promise<Token> {
    const { settings } = this.identity;
    const guard = this.hasGuardRole && guardApplicant(settings);
    try {
      if (guard) return await this.tokenAs(guard, deadline);
    } catch (error) {
      if (!lacksRole(error) || settings.vault?.grants === "rules") throw error;
      this.hasGuardRole = false;
    }
    return this.tokenAs(runKeyApplicant(settings, job, rule), deadline);
  }

  private sessionWith(token: () => Promise<Token>, deadline: Deadline): Session {
    return async (...request) => {
      const { value } = await this.client.queueBehind(token());
      return this.client.session(value, deadline)(...request);
    };
  }

  private async logIn(applicant: Applicant, deadline: Deadline): Promise<Token> {
    const { role, earlier } = applicant;
    return this.logInOnce(applicant, deadline).catch((error: unknown) => {
      if (!earlier || !(error instanceof Fault) || !error.message.includes("validating claims")) throw error;
      return this.logInOnce({ role, claims: earlier }, deadline);
    });
  }

  private async logInOnce(applicant: Applicant, deadline: Deadline): Promise<Token> {
    const { client, identity } = this;
    if (methodOf(identity.settings) !== "transit") return login(client, identity, applicant, deadline);
    this.transit ??= import("./transit/login").then(({ TransitLogin }) => new TransitLogin(client, identity));
    return (await this.transit).logIn(applicant, deadline);
  }

  private tokenAs(applicant: Applicant, deadline: Deadline): Promise<Token> {
    const id = JSON.stringify(applicant);
    const current = this.held.get(id);
    if (current && elapsed() < current.staleAt) return current.token;
    const fresh: Held = { token: this.logIn(applicant, deadline), staleAt: Infinity };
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
}
