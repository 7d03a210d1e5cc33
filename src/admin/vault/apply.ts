import { expectOk, type Session } from "../../stores/vault/client";
import type { Difference } from "./differences";
import type { KeyEntry } from "./keys/record";
import { signingKeyPath } from "./keys/signing";
import { retirementsWrite, setupWrites } from "./objects";
import type { Planned } from "./plan";
import { expectDone, Forbidden, ifAllowed, send } from "./refusals";
import { stalled, TICKET_PREFIX, Turn } from "./turn";

/** A plan against Vault as it is now, and what it would change. */
export interface Survey {
  plan: Planned;
  changes: Difference[];
}

/** What a run has done so far. It is filled in as the run goes, so that one which fails can still tell. */
export interface Done {
  written: Set<string>;
  removed: Set<string>;
  /** A line for each key that came or went. */
  keys: Set<string>;
  warnings: string[];
}

interface Run {
  session: Session;
  survey(seen?: KeyEntry[]): Promise<Survey>;
  rotate: boolean;
  done: Done;
}

const ATTEMPTS = 3;

export const rotationPath = ({ layout }: Planned): string => `${signingKeyPath(layout.pool)}/rotate`;

/** Another run may be enabling the same. The next plan sees whose it has become. */
async function enable({ session, done }: Run, { missing }: Planned): Promise<void> {
  for (const [path, body] of missing) {
    const answer = await session("POST", path, body);
    const isThere = answer.reason.includes(`already in use at ${path.replace(/^sys\/\w+\//, "")}/`);
    if (!isThere) expectDone(answer, "POST", path);
    if (!isThere || answer.mayHaveActed) done.written.add(path);
  }
}

async function write(session: Session, { plan, changes }: Survey, done: Done): Promise<void> {
  const retirements = retirementsWrite(plan);
  if (retirements) await send(session, "POST", ...retirements);
  for (const [path, body] of [...plan.missing, ...setupWrites(plan)]) {
    if (!changes.some((change) => change.path === path)) continue;
    await send(session, "POST", path, body);
    done.written.add(path);
    if (path === `auth/${plan.authMount}/config` && "keys" in plan.trust)
      for (const line of plan.trust.keys.changes) done.keys.add(line);
  }
  for (const path of plan.removals) {
    await send(session, "DELETE", path);
    done.removed.add(path);
  }
}

/** Plans again, since other runs may have had their turn meanwhile. */
async function carryOut(run: Run, session: Session, seen?: KeyEntry[]): Promise<Planned> {
  const survey = await run.survey(seen);
  await write(session, survey, run.done);
  const path = rotationPath(survey.plan);
  if (!run.rotate || run.done.written.has(path)) return survey.plan;
  // The mount now trusts the latest version, to which hosts fall back until it has the next.
  const answer = await session("POST", path, {}, { once: true });
  if (answer.mayHaveActed)
    expectOk(answer, "rotate the signing key", "store", "It may have been rotated. Run this again.");
  expectDone(answer, "POST", path);
  run.done.written.add(path);
  return carryOut(run, session, seen);
}

/** Gives the plan that Vault now follows. */
export async function applySetup(run: Run, first: Survey): Promise<Planned> {
  if (first.changes.length === 0) return first.plan;
  await enable(run, first.plan);
  let seen: KeyEntry[] | undefined;
  for (let attempt = 1; ; attempt++) {
    const turn = new Turn(run.session, first.plan.authMount);
    const refusal = await ifAllowed(turn.take());
    const tickets = `auth/${first.plan.authMount}/role/${TICKET_PREFIX}*`;
    if (refusal instanceof Forbidden) {
      run.done.warnings.push(
        `your token needs ["create","read","update","delete"] on ${tickets} to take turns, so a set-up at the same time can undo this one`,
      );
      return carryOut(run, run.session);
    }
    let recorded: KeyEntry[] | undefined;
    const survey = async (earlier?: KeyEntry[]): Promise<Survey> => {
      const found = await run.survey(earlier);
      if ("keys" in found.plan.trust) recorded ??= found.plan.trust.keys.recorded;
      return found;
    };
    const [outcome] = await Promise.allSettled([carryOut({ ...run, survey }, turn.whileHeld, seen)]);
    if (await turn.end()) {
      if (!turn.mayDelete)
        run.done.warnings.push(
          `your token needs ["delete"] on ${tickets}, so this run leaves such a role, which grants nothing`,
        );
      if (outcome.status === "rejected") throw outcome.reason;
      return outcome.value;
    }
    // This run's last write can have landed after the next run's. It goes round again to put that right.
    if (attempt === ATTEMPTS) throw stalled();
    seen ??= recorded;
  }
}
