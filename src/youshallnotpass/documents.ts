import * as v from "valibot";
import { Fault } from "../base/fault";
import { digText, isFields } from "../base/json";
import { encodePath, expectOk, isAbsent, type Session } from "../stores/vault/client";

const texts = v.nullish(v.array(v.string()), []);
const flag = v.optional(v.boolean());
const number = v.pipe(v.number(), v.integer(), v.minValue(0));

/** `09:30:00` or `9:5:0`, but not `09:30`. */
const TIME_WITH_SECONDS = /^(?:[01]?\d|2[0-3]):[0-5]?\d:[0-5]?\d$/;

const check = v.object({
  name: v.pipe(
    v.string(),
    v.toLowerCase(),
    v.picklist(["imagehash", "scripthash", "mfarequired", "datetimecheck"]),
  ),
  options: v.nullish(
    v.object({
      abortOnFail: flag,
      mfaOnFail: flag,
      checkType: v.optional(v.pipe(v.string(), v.toLowerCase(), v.picklist(["image", "script", "all"]))),
      scale: v.optional(v.picklist(["daily", "weekly", "monthly", "yearly"])),
      intervals: v.optional(
        v.union([
          v.array(number),
          v.pipe(
            number,
            v.transform((one) => [one]),
          ),
        ]),
      ),
      time: v.optional(v.pipe(v.string(), v.regex(TIME_WITH_SECONDS))),
      tolerance: v.optional(v.pipe(number, v.maxValue(366 * 86_400))),
    }),
    {},
  ),
});

const whitelist = v.object({ allowed_images: texts, allowed_scripts: texts });
// A job's checks are validated when they are used: a slip in one job's must not stop the others.
const projectConfig = v.object({
  jobs: v.nullish(
    v.array(v.object({ jobName: v.string(), checks: v.nullish(v.array(v.unknown()), []) })),
    [],
  ),
});
const namespaceConfig = v.object({
  // Any logger but Mattermost is the console.
  logger: v.optional(
    v.lazy((logger) =>
      digText(logger, "name")?.toLowerCase() === "mattermost"
        ? v.object({ options: v.object({ url: v.string(), token: v.string(), channelId: v.string() }) })
        : v.pipe(
            v.unknown(),
            v.transform(() => undefined),
          ),
    ),
  ),
});

const FIELD_NAMES = [
  "jobs",
  "jobName",
  "checks",
  "name",
  "options",
  "logger",
  "allowed_images",
  "allowed_scripts",
];

/** Go reads a struct's fields in any case, so stored documents may have them so. */
function withFieldNames(data: unknown): unknown {
  if (Array.isArray(data)) return data.map(withFieldNames);
  if (!isFields(data)) return data;
  const spelled = (key: string): string =>
    FIELD_NAMES.find((name) => name.toLowerCase() === key.toLowerCase()) ?? key;
  return Object.fromEntries(
    Object.entries(data).map(([key, value]) => [spelled(key), withFieldNames(value)]),
  );
}

export type Check = v.InferOutput<typeof check>;
export type Whitelist = v.InferOutput<typeof whitelist>;
export type ProjectConfig = v.InferOutput<typeof projectConfig>;

const DEFAULT_CHECKS = [
  { name: "imageHash", options: { abortOnFail: true } },
  { name: "scriptHash", options: { mfaOnFail: true } },
];

function parse<S extends v.GenericSchema>(schema: S, data: unknown, what: string): v.InferOutput<S> {
  const result = v.safeParse(schema, withFieldNames(data));
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new Fault(
    "policy",
    `${what} is not valid at ${v.getDotPath(issue) ?? "its top"}: expected ${issue.expected ?? issue.type}`,
  );
}

export function checksFor({ jobs }: ProjectConfig, name: string): Check[] {
  const job =
    jobs.find(({ jobName }) => jobName === name) ?? jobs.find(({ jobName }) => jobName === "default");
  return parse(
    v.array(check),
    job?.checks ?? DEFAULT_CHECKS,
    `the list of checks for the job ${job?.jobName}`,
  );
}

/** YouShallNotPass's documents, on its KV v1 mount. */
export class Documents {
  constructor(
    private readonly session: Session,
    private readonly root: string,
  ) {}

  /** The namespace's and the project's, united. Both must exist. */
  async whitelist(namespace: string, project: string): Promise<Whitelist> {
    const lists = await Promise.all(
      [namespace, project].map((owner) => this.read(whitelist, `${owner}/whitelist`, true)),
    );
    return {
      allowed_images: lists.flatMap((each) => each.allowed_images),
      allowed_scripts: lists.flatMap((each) => each.allowed_scripts),
    };
  }

  project(project: string): Promise<ProjectConfig> {
    return this.read(projectConfig, `${project}/youshallnotpass_config`);
  }

  namespace(namespace: string): Promise<v.InferOutput<typeof namespaceConfig>> {
    return this.read(namespaceConfig, `${namespace}/youshallnotpass_config`);
  }

  private async read<S extends v.GenericSchema>(
    schema: S,
    name: string,
    required = false,
  ): Promise<v.InferOutput<S>> {
    const path = `${this.root}/${name}`;
    const answer = await this.session("GET", encodePath(path));
    const absent = isAbsent(answer);
    if (absent && required) throw new Fault("policy", `${path} does not exist`);
    return parse(schema, absent ? {} : expectOk(answer, `read ${path}`).body.data, path);
  }
}
