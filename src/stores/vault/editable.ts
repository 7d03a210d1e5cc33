import { Fault } from "../../base/fault";
import { digText, type Fields } from "../../base/json";
import type { Editable, Revision } from "../editable";
import { encodePath, expectOk, refusedAsRepeat, type Session } from "./client";
import { apiPath, type Mount } from "./mounts";
import { fieldsIn, VaultStore } from "./store";

export class VaultEditable implements Editable {
  private mount: Mount = { path: "" };

  constructor(private readonly session: Session) {}

  async current(path: string): Promise<Revision> {
    const { answer, mount } = await new VaultStore(this.session).get({ path });
    if (mount?.kv !== "2")
      throw new Fault(
        "store",
        `${path} is not on a KV v2 mount`,
        "Only KV v2 has the check-and-set that keeps two jobs from storing two values.",
      );
    this.mount = mount;
    return {
      fields: answer.status === 404 ? {} : fieldsIn(answer, mount, path),
      version: digText(answer.body, "data", "metadata", "version"),
    };
  }

  async replace(path: string, previous: Revision, fields: Fields): Promise<Revision> {
    const answer = await this.session("POST", encodePath(apiPath(this.mount, path)), {
      data: fields,
      options: { cas: Number(previous.version ?? 0) },
    });
    if (answer.reason.includes("check-and-set") || refusedAsRepeat(answer)) return this.current(path);
    return { fields, version: digText(expectOk(answer, `write ${path}`).body, "data", "version") };
  }
}
