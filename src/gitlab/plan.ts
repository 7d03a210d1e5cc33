import { digList, digText, isFields, type Fields } from "../base/json";
import { scriptHash } from "../checks/script-hash";
import type { Plan } from "../job";

/** Drops what a runner writes for "not sent", so that an upgrade which adds a field keeps each hash. */
function sent(value: unknown): unknown {
  if (Array.isArray(value))
    return value.length > 0
      ? value.map((item: unknown) => (typeof item === "object" ? (sent(item) ?? null) : item))
      : undefined;
  if (!isFields(value)) return value || undefined;
  const entries = Object.entries(value)
    .map(([key, item]) => [key, sent(item)] as const)
    .filter(([, item]) => item !== undefined);
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

export function planOf(response: Fields, defaultImage?: string): Plan {
  const { hooks, run, image, services } = response;
  // A step's timeout is the project's setting, and decides nothing that runs.
  const steps = digList(response, "steps").map((step) => (isFields(step) ? { ...step, timeout: 0 } : step));
  const names = [
    digText(image, "name") ?? defaultImage,
    ...digList(response, "services").map((service) => digText(service, "name")),
  ];
  return {
    images: names.filter((name) => name !== undefined),
    actions: [{ unknown: "GitLab has no actions" }],
    nested: [],
    // In `run`, an empty or zero input is the author's and counts.
    script: scriptHash("gitlab", {
      ...(sent({ steps, hooks, image, services }) as Fields),
      run: sent(run) && run,
    }),
    // A service's variables may have been filled with the job's own secrets.
    show: () =>
      sent({
        image,
        services: digList(response, "services").map((service) => ({
          ...(service as Fields),
          variables: null,
        })),
        hooks,
        steps,
        run,
      }),
  };
}
