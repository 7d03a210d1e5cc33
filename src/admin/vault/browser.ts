import { dig, digList, type Fields } from "../../base/json";
import { encodePath, type Session } from "../../stores/vault/client";
import { apiPath, askMount, mountFrom, type Mount } from "../../stores/vault/mounts";
import { expectDone } from "./refusals";

export const ADMIN = "VAULT_TOKEN must be an admin's.";

/** An admin's view of Vault. It only reads, and asks each question once. With no session, Vault looks empty. */
export class Browser {
  private readonly answers = new Map<string, Promise<unknown>>();

  constructor(private readonly session?: Session) {}

  get isBlind(): boolean {
    return !this.session;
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
  namesIn(mount: Mount, folder: string): Promise<string[]> {
    return mount.kv ? this.list(apiPath(mount, folder, "metadata")).catch(() => []) : Promise.resolve([]);
  }

  async mountPaths(): Promise<string[]> {
    return Object.keys(((await this.read("sys/mounts")) ?? {}) as Fields).map((path) => path.slice(0, -1));
  }

  /** The mount that holds the path, which may be in a child namespace. */
  async mountOf(path: string): Promise<Mount | undefined> {
    const own = (await this.mountPaths()).find((mount) => path.startsWith(`${mount}/`));
    if (own) return mountFrom(own, dig(await this.read("sys/mounts"), `${own}/`));
    const found = this.session && (await askMount(this.session, path));
    return found && "path" in found ? found : undefined;
  }
}
