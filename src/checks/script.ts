import type { Plan } from "../job";

export function checkScript(hashes: string[], script: Plan["script"]): string[] {
  if (typeof script !== "string") return [`what the job executes is unknown: ${script.unknown}`];
  return hashes.includes(script)
    ? []
    : ["what the job executes is not on the list. To allow it, add this line under hashes:", `- ${script}`];
}
