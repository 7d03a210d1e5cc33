import { FACTS, type FactName, type Job, type Origin } from "../job";

/** A job written by a person. What they leave out, the job does not have, and so no rule matches on it. */
export function exampleOf(facts: Partial<Record<FactName | "action", string>>): Job {
  const all = Object.fromEntries(FACTS.map((name) => [name, facts[name] ?? null]));
  return {
    ...all,
    origin: (facts.origin?.toLowerCase() ?? "internal") as Origin,
    fetched: facts.action ? [{ action: facts.action, resolved: [] }] : [],
  };
}
