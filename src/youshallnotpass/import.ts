import { Fault } from "../base/fault";
import type { Fields } from "../base/json";
import { FIELDS } from "../policy/fields";
import { nearestPattern } from "../policy/pattern";
import type { Session } from "../stores/vault/client";
import { listUnder } from "../stores/vault/list";
import { localZone, otherwiseOf, windowOf } from "./checks";
import { checksFor, Documents, type Check, type Whitelist } from "./documents";

/** A list cannot be empty, and nothing has this hash. The check then fails and prints the real one. */
const NOTHING = "0".repeat(64);

export interface Imported {
  allow: Fields[];
  /** What needs a person. */
  notes: string[];
}

const IMAGE_WITH_DIGEST = /^[^@\s]+@sha256:[0-9a-f]{64}$/;

function requirementsOf(checks: Check[], whitelist: Whitelist, note: (text: string) => void): Fields {
  const required: Fields = {};
  for (const check of checks) {
    const otherwise = otherwiseOf(check);
    const kind = {
      imagehash: "image",
      scripthash: "script",
      datetimecheck: "window",
      mfarequired: "approval",
    }[check.name];
    if (kind === "approval" || required[kind]) {
      if (kind !== "approval")
        note(`has two ${kind} checks. The first is kept, and approval stands in for the other`);
      required.approval = true;
    } else if (kind === "image") {
      const digests = [...new Set(whitelist.allowed_images)].filter((image) => IMAGE_WITH_DIGEST.test(image));
      for (const image of whitelist.allowed_images.filter((each) => !digests.includes(each)))
        note(`lists the image ${image}, which has no valid digest and is left out`);
      required.image = { digests: digests.length > 0 ? digests : [`none@sha256:${NOTHING}`], otherwise };
    } else if (kind === "script") {
      const names = [...new Set(whitelist.allowed_scripts.map((entry) => entry.replace(/@[^@]*$/, "")))];
      note(
        `needs a new script hash${names.length > 0 ? ` (it had hashes for ${names.join(", ")})` : ""}. Run the job once, and add the line that it prints`,
      );
      required.script = { hashes: [`sha256:v1:${NOTHING}`], otherwise };
    } else {
      Object.assign(required, windowFor(check, note));
    }
  }
  return required;
}

function windowFor(check: Check, note: (text: string) => void): Fields {
  const { options } = check;
  const [zone, year] = [localZone(), new Date().getFullYear()];
  const window = windowOf(options, zone, year);
  // The tolerance includes its last second, so 86,399 is already a whole day.
  const lastsWholeDay = options.time && (options.tolerance ?? 0) >= 86_399;
  if (!window || window.days?.length === 0 || lastsWholeDay) {
    note("has a date and time check that no single window expresses. Approval stands in for it");
    return { approval: true };
  }
  note(
    `has a window in the zone ${zone}, which is this host's. Correct it if the runners' differs${options.scale === "yearly" ? `. Its days are those of ${year}` : ""}`,
  );
  return {
    window: {
      ...window,
      to: windowOf(options, zone, year, 1)?.to ?? window.to,
      otherwise: otherwiseOf(check),
    },
  };
}

async function rulesFor(
  documents: Documents,
  project: string,
  namespace: string,
  notes: string[],
): Promise<Fields[]> {
  if (FIELDS.repository.mistake?.(project) ?? project.includes("*"))
    throw new Fault("policy", "its name is not a project's");
  const [config, whitelist] = await Promise.all([
    documents.project(project),
    documents.whitelist(namespace, project),
  ]);
  const names = new Set([
    ...config.jobs.map(({ jobName }) => jobName).filter((name) => name && name !== "default"),
    "default",
  ]);
  return [...names].map((job) => {
    const name = `${project} ${job}`;
    const note = (text: string): void => void notes.push(`rule "${name}" ${text}.`);
    const required = requirementsOf(checksFor(config, job), whitelist, note);
    const pattern = nearestPattern(job);
    if (pattern.includes("*")) {
      note(
        "is for a job whose name has a pattern's characters, so it matches others too and asks for approval",
      );
      required.approval = true;
    }
    if (job.endsWith("-after"))
      note("is for an after_script, which jobguard checks as part of its job. Merge it into that job's rule");
    return {
      name,
      repository: project,
      job: job === "default" ? undefined : pattern,
      require: Object.keys(required).length > 0 ? required : undefined,
    };
  });
}

/** A project is a folder with a whitelist, inside a folder with one. A folder that holds such projects is a namespace. */
export async function importDocuments(session: Session, root: string): Promise<Imported> {
  const paths = await listUnder(session, root, "", (key) => key === "scratch/");
  const owners = paths
    .filter((path) => path.endsWith("/whitelist"))
    .map((path) => path.slice(0, -"/whitelist".length));
  const documents = new Documents(session, root);
  const { allow, notes }: Imported = { allow: [], notes: [] };
  for (const owner of owners.sort()) {
    try {
      if (owner.includes("/") && !owners.some((other) => other.startsWith(`${owner}/`))) {
        allow.push(...(await rulesFor(documents, owner, owner.replace(/\/[^/]+$/, ""), notes)));
      } else if ((await documents.namespace(owner)).logger) {
        notes.push(`${owner} posts to Mattermost. Add a chat: section with its URL, channel and token.`);
      }
    } catch (error) {
      if (!(error instanceof Fault) || error.code !== "policy") throw error;
      notes.push(`${owner} is left out: ${error.message}.`);
    }
  }
  if (allow.length === 0)
    throw new Fault(
      "policy",
      `${root} holds no project that can be imported${notes.length > 0 ? `: ${notes.join(" ").replace(/\.$/, "")}` : ""}`,
      "It must be a KV v1 mount. Name another with --vault-root.",
    );
  notes.push(
    "The rules admit origin internal only. Add origin: to those that forks or merge requests may use.",
  );
  notes.push(
    "Add vault.address, and for GitLab a gitlab: section, whose executor must be docker or podman for an image check. Then run `jobguard vault setup`: approval needs KV v2.",
  );
  return { allow, notes };
}
