import { Fault } from "../../base/fault";
import { digText } from "../../base/json";
import { encodePath, expectOk, type Answer, type Session } from "./client";

export interface Mount {
  path: string;
  /** Absent for an engine other than KV. */
  kv?: "1" | "2";
}

export const holds = (mount: Mount, path: string): boolean => path.startsWith(`${mount.path}/`);

/** The API's path for what `vault kv get` calls `path`. KV v2 lists under `metadata`. */
export function apiPath(mount: Mount, path: string, kind: "data" | "metadata" = "data"): string {
  return mount.kv === "2" ? `${mount.path}/${kind}${path.slice(mount.path.length)}` : path;
}

/** From Vault's description of a mount. */
export function mountFrom(path: string, about: unknown): Mount {
  // `generic` is the KV engine's older name.
  const isKv = /^(?:kv|generic)$/.test(digText(about, "type") ?? "");
  return { path, kv: isKv ? (digText(about, "options", "version") === "2" ? "2" : "1") : undefined };
}

/**
 * For a path into a child namespace, Vault names the mount from the root: under `admin`, the mount of
 * `team/kv/npm` is `admin/team/kv/`. Requests must leave out the namespace that they are made in.
 */
function fromHere(named: string, path: string): string | undefined {
  const segments = named.split("/").filter(Boolean);
  return segments
    .map((_, start) => segments.slice(start).join("/"))
    .find((mount) => `${path}/`.startsWith(`${mount}/`));
}

const QUESTION = "sys/internal/ui/mounts";
const DEEPEST_NAMESPACE = 4;

function mountIn({ body }: Answer, path: string, namespace = ""): Mount | undefined {
  const mount = fromHere(digText(body, "data", "path") ?? "", path);
  return mount === undefined ? undefined : mountFrom(namespace + mount, body.data);
}

/** OpenBao tells a narrow token about a child namespace's mount only if the question is put inside that namespace. */
async function askChildren(session: Session, path: string): Promise<Mount | undefined> {
  const segments = path.split("/");
  for (let depth = 1; depth <= Math.min(DEEPEST_NAMESPACE, segments.length - 2); depth++) {
    const [namespace, rest] = [`${segments.slice(0, depth).join("/")}/`, segments.slice(depth).join("/")];
    const answer = await session("GET", encodePath(`${namespace}${QUESTION}/${rest}`));
    if (answer.ok) return mountIn(answer, rest, namespace);
    // Only a namespace answers this question. Anything else has no children to ask.
    if (!answer.reason.includes("preflight")) break;
  }
  return undefined;
}

/** Gives Vault's 403 if there is no such mount or the token may not use it: the two look alike. */
export async function askMount(session: Session, path: string): Promise<Mount | Answer> {
  const answer = await session("GET", `${QUESTION}/${encodePath(path)}`);
  if (answer.status === 403) return (await askChildren(session, path)) ?? answer;
  const mount = mountIn(expectOk(answer, `find the mount of ${path}`), path);
  if (mount) return mount;
  throw new Fault("store", `cannot find the mount of ${path}: the answer names none that holds it`);
}
