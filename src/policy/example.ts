import { FACTS, type FactName, type Job, type Origin, type Person } from "../job";

export type ExampleFacts = Partial<
  Record<FactName | "action" | "permission", string> & Record<"team" | "labels", string[]>
>;

/** A job written by a person. What they leave out, the job does not have, and so no rule matches on it. */
export function exampleOf(facts: ExampleFacts): Job {
  const all = Object.fromEntries(FACTS.map((name) => [name, facts[name] ?? null]));
  const person: Person = {
    permission: facts.permission ?? null,
    teams: Object.fromEntries((facts.team ?? []).map((team) => [team.toLowerCase(), true])),
    inNoOtherTeam: true,
  };
  return {
    ...all,
    origin: (facts.origin?.toLowerCase() ?? "internal") as Origin,
    fetched: facts.action ? [{ action: facts.action, resolved: [] }] : [],
    labels: facts.labels ?? [],
    people: { actor: person, triggering_actor: person },
  };
}
