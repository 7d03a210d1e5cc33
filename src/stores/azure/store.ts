import { stringify } from "lossless-json";
import { Fault } from "../../base/fault";
import { dig, digList, digText, isFields, parseJson, type Fields } from "../../base/json";
import type { Response } from "../../net/messages";
import { quoteServer } from "../../net/quote";
import { passingStatus } from "../../net/retry";
import type { Place } from "../../secrets/reference";
import { fieldsOf, type Store } from "../../secrets/store";
import type { Editable, Revision } from "../editable";
import { call, endpointUrl, required, type CloudContext } from "../federation";
import { keyVaultToken } from "./token";

const API_VERSION = "7.4";
/** Names the version that a write meant to replace, and so marks the writes that are rivals. */
const REPLACES = "jobguard-replaces";
/** Versions are dated to the second. After this long, no later write can tie with an earlier one. */
const SETTLING = 2000;
const RECENT = 60_000;
/** Both go into a URL's path as they are, so `db-password` passes and `../keys` does not. A version can be empty. */
const SECRET_NAME = /^[A-Za-z\d-]{1,127}$/;
const SECRET_VERSION = /^[A-Za-z\d]*$/;
/** Key Vault's inner codes, such as `SecretDisabled` and `ObjectIsDeletedButRecoverable`. */
const DISABLED_OR_DELETED = /SecretDisabled|Deleted/;

/** A timeout (408) or a conflict (409) is worth another try, unless the conflict is with a deleted secret. */
const isPassing = (response: Response): boolean =>
  passingStatus(response) ||
  response.status === 408 ||
  (response.status === 409 && !/Deleted/.test(response.text));

const versionOf = (item: unknown): string => digText(item, "id")?.split("/").at(-1) ?? "";
const createdAt = (item: unknown): number => Number(dig(item, "attributes", "created"));

export class AzureStore implements Store, Editable {
  private constructor(
    private readonly context: CloudContext,
    private readonly vault: URL,
    private readonly token: string,
  ) {}

  static async open(context: CloudContext): Promise<AzureStore> {
    const address = required(
      context.settings.azure?.vault_url ?? context.env.AZURE_KEYVAULT_URL,
      "azure.vault_url",
      "AZURE_KEYVAULT_URL",
    );
    return new AzureStore(context, endpointUrl(address), await keyVaultToken(context));
  }

  async read({ path, version }: Place): Promise<Buffer> {
    const bundle = await this.request(path, this.urlOf(path, version));
    // Key Vault hands out a secret after its expiry, which is only a note to the reader.
    const expiry = new Date(Number(digText(bundle, "attributes", "exp")) * 1000);
    if (expiry.getTime() < Date.now())
      this.context.warn?.(`${path} expired in Key Vault on ${expiry.toISOString().slice(0, 10)}. Renew it.`);
    return valueOf(bundle, path);
  }

  async current(path: string): Promise<Revision> {
    try {
      const latest = await this.request(path, this.urlOf(path));
      const contested = digText(latest, "tags", REPLACES);
      if (contested && Date.now() - createdAt(latest) * 1000 < RECENT)
        return await this.settle(path, contested);
      return revisionOf(latest, path);
    } catch (error) {
      if (error instanceof Fault && error.code === "secret-missing") return { fields: {} };
      throw error;
    }
  }

  async replace(path: string, previous: Revision, fields: Fields): Promise<Revision> {
    await this.write(path, stringify(fields), previous.version ?? "nothing");
    return this.settle(path, previous.version ?? "nothing");
  }

  /** Key Vault has no check-and-set. Of the writes that replace one version the earliest wins, and is put back on top. */
  private async settle(path: string, replaced: string): Promise<Revision> {
    await this.context.deadline.sleep(SETTLING);
    const rivals: unknown[] = [];
    for (let next: URL | undefined = this.urlOf(path, "versions"); next;) {
      const page = await this.request(path, next);
      rivals.push(
        ...digList(page, "value").filter(
          (item) =>
            digText(item, "tags", REPLACES) === replaced && dig(item, "attributes", "enabled") !== false,
        ),
      );
      const link = digText(page, "nextLink");
      // Only the query is taken from the link, so that the token goes to no other host.
      next = link ? new URL(endpointUrl(link).search, next) : undefined;
    }
    const [first] = rivals.sort(
      (a, b) => createdAt(a) - createdAt(b) || (versionOf(a) < versionOf(b) ? -1 : 1),
    );
    const [winner, latest] = await Promise.all([
      this.request(path, this.urlOf(path, versionOf(first))),
      this.request(path, this.urlOf(path)),
    ]);
    // The secret may have been renewed again meanwhile, and that renewal has rivals of its own.
    const contested = digText(latest, "tags", REPLACES);
    if (contested !== replaced) return contested ? this.settle(path, contested) : revisionOf(latest, path);
    if (latest.value !== winner.value) await this.write(path, winner.value, replaced);
    return revisionOf(winner, path);
  }

  private write(path: string, value: unknown, replaced: string): Promise<Fields> {
    return this.request(path, this.urlOf(path), {
      value,
      contentType: "application/json",
      tags: { [REPLACES]: replaced },
    });
  }

  private urlOf(name: string, version?: string): URL {
    if (!SECRET_NAME.test(name) || !SECRET_VERSION.test(version ?? "")) {
      throw new Fault(
        "secret",
        `${name} is not a Key Vault secret's name and version: only letters, digits and - are allowed`,
      );
    }
    return new URL(
      `${this.vault.href.replace(/\/$/, "")}/secrets/${name}${version ? `/${version}` : ""}?api-version=${API_VERSION}`,
    );
  }

  private async request(name: string, url: URL, fields?: Fields): Promise<Fields> {
    const headers = { authorization: `Bearer ${this.token}`, "content-type": "application/json" };
    const { status, text } = await call(
      this.context,
      () => ({ url, method: fields ? "PUT" : "GET", headers, body: fields && JSON.stringify(fields) }),
      isPassing,
    );
    const body = parseJson(text);
    if (status === 200 && isFields(body)) return body;
    const [code = "", inner = ""] = [
      digText(body, "error", "code"),
      digText(body, "error", "innererror", "code"),
    ];
    if (code === "SecretNotFound")
      throw new Fault("secret-missing", `${name}, or that version of it, does not exist in Key Vault`);
    if (DISABLED_OR_DELETED.test(inner))
      throw new Fault("secret-deleted", `${name} is disabled or deleted in Key Vault`);
    const verb = fields ? "write" : "read";
    const said = quoteServer(`${code} ${inner} ${fields ? "" : (digText(body, "error", "message") ?? "")}`, [
      this.token,
    ]);
    if (status === 403)
      throw new Fault(
        "secret-forbidden",
        `Key Vault forbids this identity to ${verb} ${name}: ${said}`,
        "Check its role assignment, and the vault's firewall.",
      );
    throw new Fault("store", `cannot ${verb} ${name}: Key Vault answered ${status} ${said}`.trim());
  }
}

function valueOf({ value }: Fields, name: string): Buffer {
  if (typeof value === "string") return Buffer.from(value);
  throw new Fault("store", `cannot read ${name}: the answer has no value`);
}

const revisionOf = (bundle: Fields, name: string): Revision => ({
  fields: fieldsOf(valueOf(bundle, name), name),
  version: versionOf(bundle),
});
