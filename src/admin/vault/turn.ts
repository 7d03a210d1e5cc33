import { randomBytes, randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { elapsed } from "../../base/deadline";
import { Fault } from "../../base/fault";
import { digText } from "../../base/json";
import type { Answer, Session } from "../../stores/vault/client";
import { Browser } from "./browser";
import { expectDone, Forbidden, ifAllowed, send } from "./refusals";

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

/** In place of `user_claim`, from a token that may not delete a role. */
const ENDED = "ended";

export const isTicket = (role: string): boolean => role.startsWith(TICKET_PREFIX);

export const stalled = (): Fault =>
  new Fault("store", "this run stalled, and another took its turn", "Run it again.");

/** Vault takes a part of a role only if the role is there. */
const isGone = ({ reason }: Answer): boolean => reason.includes("user claim must be defined");

export class Turn {
  /** False once Vault has refused that. */
  mayDelete = true;
  private ticket = "";
  private readonly seen = new Map<string, { beat?: string; since: number }>();
  private readonly ended = new Set<string>();
  private beats = 0;
  private beating: Promise<unknown> = Promise.resolve();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly session: Session,
    private readonly mount: string,
  ) {}

  async take(): Promise<void> {
    for (; ; await sleep(randomInt(50, 250))) {
      if (!this.ticket) {
        if ((await this.others()).length > 0) continue;
        this.ticket = TICKET_PREFIX + randomBytes(8).toString("hex");
        await send(this.session, "POST", this.pathOf(this.ticket), TICKET);
      }
      const others = await this.others();
      // Of those that came at once, the first by name stays.
      const stays = others.every((other) => other > this.ticket) && (await this.isHeld());
      if (stays && others.length === 0) break;
      if (stays) continue;
      await this.cancel(this.ticket);
      this.ticket = "";
    }
    this.timer = setInterval(() => void this.isHeld().catch(() => undefined), BEAT);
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
    await this.cancel(this.ticket);
    return wasHeld;
  }

  /** Also changes the ticket, which shows the others that this run is alive. */
  private isHeld(): Promise<boolean> {
    const path = this.pathOf(this.ticket);
    const beat = this.beating.then(async () => {
      const answer = await this.session("POST", path, { bound_subject: String(++this.beats) });
      if (isGone(answer)) return false;
      expectDone(answer, "POST", path);
      return digText(await new Browser(this.session).read(path), "user_claim") === TICKET.user_claim;
    });
    this.beating = beat.catch(() => undefined);
    return beat;
  }

  private async cancel(ticket: string): Promise<void> {
    const path = this.pathOf(ticket);
    this.mayDelete &&= !((await ifAllowed(send(this.session, "DELETE", path))) instanceof Forbidden);
    if (!this.mayDelete && !this.ended.has(ticket))
      await send(this.session, "POST", path, { ...TICKET, user_claim: ENDED });
    this.ended.add(ticket);
  }

  /** The other runs' tickets. Cancels those that have ended or fallen silent. */
  private async others(): Promise<string[]> {
    const browser = new Browser(this.session);
    const roles = await browser.list(`auth/${this.mount}/role`);
    const others = roles.filter((role) => isTicket(role) && role !== this.ticket && !this.ended.has(role));
    for (const other of others) {
      const askedAt = elapsed();
      const ticket = await browser.read(this.pathOf(other));
      const [beat, before] = [digText(ticket, "bound_subject"), this.seen.get(other)];
      const hasChanged = !before || before.beat !== beat;
      if (hasChanged) this.seen.set(other, { beat, since: elapsed() });
      if (digText(ticket, "user_claim") === ENDED) this.ended.add(other);
      if (this.ended.has(other) || (!hasChanged && askedAt - before.since > SILENCE))
        await this.cancel(other);
    }
    return others.filter((other) => !this.ended.has(other));
  }

  private pathOf(role: string): string {
    return `auth/${this.mount}/role/${role}`;
  }
}
