import { createHash } from "node:crypto";
import { sign } from "aws4";
import { stringify } from "lossless-json";
import { Fault } from "../../fault";
import { dig, digText, isFields, parseJson, type Fields } from "../../json";
import type { Request, Response } from "../../net/http";
import { quoteServer } from "../../net/quote";
import { passingStatus } from "../../net/retry";
import type { Place } from "../../secrets/reference";
import type { Secret } from "../../secrets/secret";
import type { CloudContext } from "../clouds";
import { call } from "../federation";
import { fieldsOf, type Editable, type Revision, type Store } from "../store";
import { assumeRole, endpointOf, regionOf, type Credentials } from "./credentials";

/** AWS names an error in a header or in the body, with or without a namespace. */
function errorType({ status, headers, text }: Response): string {
  if (status === 200) return "";
  return (digText(parseJson(text), "__type") ?? String(headers["x-amzn-errortype"] ?? "")).replace(
    /^.*#|:.*$/g,
    "",
  );
}

export class AwsStore implements Store, Editable {
  private constructor(
    private readonly context: CloudContext,
    private readonly credentials: Credentials,
  ) {}

  static async open(context: CloudContext): Promise<AwsStore> {
    return new AwsStore(context, await assumeRole(context));
  }

  /** The role's credentials, as AWS's own tools read them. */
  variables(): Secret[] {
    const { accessKeyId, secretAccessKey, sessionToken } = this.credentials;
    const values = {
      AWS_ACCESS_KEY_ID: accessKeyId,
      AWS_SECRET_ACCESS_KEY: secretAccessKey,
      AWS_SESSION_TOKEN: sessionToken,
    };
    const region = { name: "AWS_REGION", value: Buffer.from(regionOf(this.context)), mask: false };
    return [...Object.entries(values).map(([name, value]) => ({ name, value: Buffer.from(value) })), region];
  }

  async read(place: Place): Promise<Buffer> {
    return (await this.get(place)).value;
  }

  async current(path: string): Promise<Revision> {
    try {
      const { value, version } = await this.get({ path });
      return { fields: fieldsOf(value, path), version };
    } catch (error) {
      if (error instanceof Fault && error.code === "secret-missing") return { fields: {} };
      throw error;
    }
  }

  /** A version's id is its writer's request token, and AWS takes each once. So rivals choose the same one. */
  async replace(path: string, previous: Revision, fields: Fields): Promise<Revision> {
    const version = createHash("sha256")
      .update(`jobguard ${previous.version ?? ""}`)
      .digest("hex")
      .slice(0, 32)
      .replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
    const [action, name] =
      previous.version !== undefined ? ["PutSecretValue", "SecretId"] : ["CreateSecret", "Name"];
    const response = await this.request(action, {
      [name]: path,
      ClientRequestToken: version,
      SecretString: stringify(fields),
    });
    if (errorType(response) === "ResourceExistsException") {
      const stored = await this.current(path);
      // A secret can exist with no version yet, as Terraform leaves it.
      return stored.version || previous.version !== undefined
        ? stored
        : this.replace(path, { fields: {}, version: "" }, fields);
    }
    this.expectOk(response, path, "write");
    return { fields, version };
  }

  private async get({ path, version }: Place): Promise<{ value: Buffer; version?: string }> {
    const which = version && { [version.length >= 32 ? "VersionId" : "VersionStage"]: version };
    const body = this.expectOk(
      await this.request("GetSecretValue", { SecretId: path, ...which }),
      path,
      "read",
    );
    const [text, binary] = [dig(body, "SecretString"), dig(body, "SecretBinary")];
    const value =
      typeof text === "string"
        ? Buffer.from(text)
        : typeof binary === "string" && Buffer.from(binary, "base64");
    if (!value) throw new Fault("store", `cannot read ${path}: the answer has no value`);
    return { value, version: digText(body, "VersionId") };
  }

  private request(action: string, fields: Fields): Promise<Response> {
    const url = endpointOf(this.context, "secretsmanager");
    const body = JSON.stringify(fields);
    const signed = (): Request => {
      const headers = {
        "Content-Type": "application/x-amz-json-1.1",
        "X-Amz-Target": `secretsmanager.${action}`,
      };
      const request = {
        service: "secretsmanager",
        region: regionOf(this.context),
        host: url.host,
        path: url.pathname,
        method: "POST",
        headers,
        body,
      };
      return {
        url,
        method: "POST",
        body,
        headers: sign(request, this.credentials).headers as Request["headers"],
      };
    };
    return call(
      this.context,
      signed,
      (response) => passingStatus(response) || /Throttl|TooManyRequests/.test(errorType(response)),
    );
  }

  private expectOk(response: Response, path: string, verb: string): Fields {
    const body = parseJson(response.text);
    if (response.status === 200 && isFields(body)) return body;
    const type = errorType(response);
    const message = digText(body, "message") ?? digText(body, "Message") ?? "";
    // AWS answers a deleted secret with either of two types, and tells it apart only in words.
    if (/marked (?:for deletion|deleted)/.test(message))
      throw new Fault("secret-deleted", `${path} is marked for deletion in AWS`);
    if (type === "ResourceNotFoundException")
      throw new Fault("secret-missing", `${path}, or that version of it, does not exist in AWS`);
    if (type.startsWith("AccessDenied"))
      throw new Fault(
        "secret-forbidden",
        `AWS forbids this role to ${verb} ${path}`,
        "Check the role's policy, and that of the secret's KMS key.",
      );
    // A validation error can quote the value that was written.
    const said = quoteServer(verb === "read" ? `${type} ${message}` : type, [this.credentials.sessionToken]);
    throw new Fault("store", `cannot ${verb} ${path}: AWS answered ${response.status} ${said}`.trim());
  }
}
