import { isRerunByOther, PERMISSIONS, type Fact, type Job, type Person } from "../job";
import type { Comparison } from "./comparison";
import { expandBraces } from "./pattern";

type Outcome = Pick<Comparison, "seen" | "result">;

/** The teams that a rule names, and those that it takes away. */
export function teamsIn(wanted: string[]): { included: string[]; excluded: string[] } {
  const names = (negated: boolean): string[] =>
    wanted
      .filter((each) => each.startsWith("!") === negated)
      .flatMap((each) => expandBraces(each.replace(/^!/, "").toLowerCase()));
  return { included: names(false).filter((name) => name !== "**"), excluded: names(true) };
}

function byTeam(wanted: string[], person: Person | undefined): Outcome {
  const { included, excluded } = teamsIn(wanted);
  const isIn = (team: string): boolean | undefined =>
    person?.teams?.[team] ?? (person?.inNoOtherTeam && false);
  const barred = excluded.find(isIn);
  if (barred) return { seen: barred, result: "mismatch" };
  const isForAll = wanted.includes("**");
  if (!isForAll && included.every((team) => isIn(team) === false)) return { seen: null, result: "mismatch" };
  const seen = isForAll ? "none of those" : included.find(isIn);
  return seen && excluded.every((team) => isIn(team) === false)
    ? { seen, result: "match" }
    : { seen: undefined, result: "unknown" };
}

function byPermission([least = ""]: string[], person: Person | undefined): Outcome {
  const seen: Fact = person?.permission;
  if (seen === undefined) return { seen, result: "unknown" };
  return {
    seen,
    result: PERMISSIONS.indexOf(seen ?? "none") >= PERMISSIONS.indexOf(least) ? "match" : "mismatch",
  };
}

/** As with `actor`, `allow` needs both who started the run and who re-ran it, and `deny` either. */
export function comparePeople(
  field: "team" | "permission",
  wanted: string[],
  kind: "allow" | "deny",
  job: Job,
): Comparison {
  const people = [job.people?.actor, ...(isRerunByOther(job) ? [job.people?.triggering_actor] : [])];
  const outcomes = people.map((person) => (field === "team" ? byTeam : byPermission)(wanted, person));
  const order = kind === "allow" ? ["mismatch", "unknown", "match"] : ["match", "unknown", "mismatch"];
  const [deciding] = outcomes.sort((a, b) => order.indexOf(a.result) - order.indexOf(b.result));
  return { field, wanted, seen: undefined, result: "unknown", ...deciding };
}
