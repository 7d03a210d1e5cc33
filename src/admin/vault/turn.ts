import { randomBytes, randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { elapsed } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { digText } from "../../base/json";
import type { Session } from "../../stores/vault/client";
import { Browser } from "./browser";
import { expectDone, send } from "./refusals";

// Vault replaces a login mount's list of keys as a whole, and cannot make that write depend on what was read. So runs
// of set-up take turns. Each writes a ticket, and has the turn once a later listing shows no other: of two that overlap,
// the second to write sees the first. A ticket is a role on the mount, because whoever may set a pool up may write those.

export const TICKET_PREFIX = "setup-turn-";
const BEAT = 1000;
/** A ticket that does not change for this long, by the clock of whoever waits, is that of a run that was killed. */
export const SILENCE = 10_000;

/** No JWT can log in to a role of this type, and it has no policy. */
export const TICKET = {
  role_type: "oidc",
  user_claim: "sub",
  allowed_redirect_uris: ["jobguard:setup"],
  token_no_default_policy: true,
};

export const isTicket = (role: string): boolean => role.startsWith(TICKET_PREFIX);

export const stalled = (): Fault =>
  new Fault("store", "this run stalled, and another took its turn", "Run it again.");

export class Turn {
  private readonly name = TICKET_PREFIX + randomBytes(8).toString("hex");
  private readonly seen = new Map<string, { beat?: string; since: number }>();
  private beats = 0;
  private beating: Promise<unknown> = Promise.resolve();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly session: Session,
    private readonly mount: string,
  ) {}

  async take(): Promise<void> {
    // Also shows that the token may remove a ticket, before there is one to be left behind.
    await this.release();
    for (let hasTicket = false; ; await sleep(randomInt(50, 250))) {
      if (!hasTicket && (await this.others()).length > 0) continue;
      if (!hasTicket) await send(this.session, "POST", this.pathOf(this.name), TICKET);
      const others = await this.others();
      // Of those that came at once, the first by name stays.
      hasTicket = others.every((other) => other > this.name) && (await this.isHeld());
      if (hasTicket && others.length === 0) break;
      if (!hasTicket) await this.release();
    }
    this.timer = setInterval(() => void this.isHeld().catch(() => undefined), BEAT);
  }

  /** Changes the ticket. Vault takes this part of a role only if the role is still there. */
  private isHeld(): Promise<boolean> {
    const path = this.pathOf(this.name);
    const beat = this.beating.then(async () => {
      const answer = await this.session("POST", path, { bound_subject: String(++this.beats) });
      return !answer.reason.includes("user claim must be defined") && expectDone(answer, "POST", path).ok;
    });
    this.beating = beat.catch(() => undefined);
    return beat;
  }

  /** The session, but it changes nothing once another run has taken this one for dead. */
  readonly whileHeld: Session = async (method, ...rest) => {
    if (method !== "GET" && !(await this.isHeld())) throw stalled();
    return this.session(method, ...rest);
  };

  /** Tells whether the turn was this run's to the end. */
  async end(): Promise<boolean> {
    clearInterval(this.timer);
    const wasHeld = await this.isHeld();
    await this.release();
    return wasHeld;
  }

  private async release(): Promise<void> {
    await send(this.session, "DELETE", this.pathOf(this.name));
  }

  /** The other runs' tickets. Removes those that have fallen silent. */
  private async others(): Promise<string[]> {
    const browser = new Browser(this.session);
    const roles = await browser.list(`auth/${this.mount}/role`);
    const others = roles.filter((role) => isTicket(role) && role !== this.name);
    for (const other of others) {
      const askedAt = elapsed();
      const beat = digText(await browser.read(this.pathOf(other)), "bound_subject");
      const before = this.seen.get(other);
      if (!before || before.beat !== beat) this.seen.set(other, { beat, since: elapsed() });
      else if (askedAt - before.since > SILENCE) await send(this.session, "DELETE", this.pathOf(other));
    }
    return others;
  }

  private pathOf(role: string): string {
    return `auth/${this.mount}/role/${role}`;
  }
}
