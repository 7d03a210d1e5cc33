import { dig, digList, type Fields } from "../../base/json";
import { insertsOf } from "../../secrets/path";
import { encodePath, type Session } from "../../stores/vault/client";
import { apiPath, askMount, mountFrom, type Mount } from "../../stores/vault/mounts";
import { expectDone, Forbidden } from "./refusals";

/** An admin's view of Vault. It only reads, and asks each question once. With no session, Vault looks empty. */
export class Browser {
  private readonly answers = new Map<string, Promise<unknown>>();
  /** The mounts that it found in child namespaces. */
  readonly childMounts = new Set<string>();
  private readonly unlisted = new Set<string>();

  constructor(private readonly session?: Session) {}

  get isBlind(): boolean {
    return !this.session;
  }

  get asked(): string[] {
    return [...this.answers.keys()];
  }

  /** Where the token saw less than an admin's would. */
  get warnings(): string[] {
    return [...this.unlisted].map(
      (folder) =>
        `your token needs ["list"] on ${folder} to see the names there. Without that, only the usual spellings are granted or checked`,
    );
  }

  /** The answer's `data`, or nothing if there is no such thing. */
  read(path: string): Promise<unknown> {
    const ask = async (): Promise<unknown> => {
      const answer = await this.session?.("GET", path);
      return !answer || answer.status === 404 ? undefined : expectDone(answer, "GET", path).body.data;
    };
    const answer = this.answers.get(path) ?? ask();
    this.answers.set(path, answer);
    return answer;
  }

  async list(path: string): Promise<string[]> {
    return digList(await this.read(`${encodePath(path)}?list=true`), "keys").map(String);
  }

  /** The names in a KV folder, where a folder's ends in `/`. An admin of roles need not be allowed to see them. */
  async namesIn(mount: Mount, folder: string): Promise<string[]> {
    if (!mount.kv || insertsOf(mount.path).length > 0) return [];
    const path = apiPath(mount, folder, "metadata");
    return this.list(path).catch((error: unknown) => {
      if (error instanceof Forbidden) this.unlisted.add(path);
      return [];
    });
  }

  async mountPaths(): Promise<string[]> {
    return Object.keys(((await this.read("sys/mounts")) ?? {}) as Fields).map((path) => path.slice(0, -1));
  }

  /** The mount that holds the path, which may be in a child namespace. */
  async mountOf(path: string): Promise<Mount | undefined> {
    const own = (await this.mountPaths()).find((mount) => path.startsWith(`${mount}/`));
    if (own) return mountFrom(own, dig(await this.read("sys/mounts"), `${own}/`));
    const found = this.session && (await askMount(this.session, path));
    if (!found || !("path" in found)) return undefined;
    this.childMounts.add(found.path);
    return found;
  }
}
