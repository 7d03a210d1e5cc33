import { Fault } from "../../base/fault";
import type { Env } from "../../base/files";
import { digText, parseJson } from "../../base/json";
import { send } from "../../net/http";
import type { Request } from "../../net/messages";
import { isLoopback } from "../../net/proxy";
import { retry } from "../../net/retry";
import { settingFile } from "../../policy/values";
import { endpointUrl, type CloudContext } from "../federation";
import { assumeRole, type Credentials } from "./credentials";

// The host's own identity in AWS, found in the order of AWS's SDKs. The files under ~/.aws are not read.

export type HostContext = Pick<CloudContext, "settings" | "env" | "deadline">;
export type HostCredentials = Omit<Credentials, "sessionToken"> & { sessionToken?: string };

export function sourceOf(env: Env): "keys" | "web identity" | "container" | "instance" {
  if (env.AWS_ACCESS_KEY_ID && env.AWS_SECRET_ACCESS_KEY) return "keys";
  if (env.AWS_WEB_IDENTITY_TOKEN_FILE && env.AWS_ROLE_ARN) return "web identity";
  const inContainer = env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI || env.AWS_CONTAINER_CREDENTIALS_FULL_URI;
  return inContainer ? "container" : "instance";
}

const ECS_AGENT = "169.254.170.2";
/** ECS's agent, and that of EKS Pod Identity. */
const AGENTS = [ECS_AGENT, "169.254.170.23", "[fd00:ec2::23]"];

/** These services are the host's own, so no proxy is asked. Their answers are never quoted. */
async function ask({ deadline }: HostContext, request: Request): Promise<string> {
  const attempt = (): ReturnType<typeof send> =>
    send(request, { env: {}, allowHttp: true, timeout: 2000 }, deadline);
  const hint = "The host needs an IAM role. In a container, the instance's hop limit must be 2.";
  const { status, text } = await retry(attempt, deadline, { maxRetries: 2 }).catch((error: unknown) => {
    throw error instanceof Fault && error.code === "network"
      ? new Fault("network", `there are no AWS credentials: ${error.message}`, hint)
      : error;
  });
  if (status === 200) return text.trim();
  throw new Fault("login", `there are no AWS credentials: ${request.url.origin} answered ${status}`, hint);
}

async function credentialsAt(context: HostContext, request: Request): Promise<HostCredentials> {
  const body = parseJson(await ask(context, request));
  const [accessKeyId, secretAccessKey] = [digText(body, "AccessKeyId"), digText(body, "SecretAccessKey")];
  if (accessKeyId && secretAccessKey)
    return { accessKeyId, secretAccessKey, sessionToken: digText(body, "Token") };
  throw new Fault("login", `the answer of ${request.url.origin} has no AWS credentials`);
}

function fromContainer(context: HostContext): Promise<HostCredentials> {
  const { env, settings } = context;
  const { AWS_CONTAINER_CREDENTIALS_RELATIVE_URI: path, AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE: file } = env;
  const url = endpointUrl(
    path ? `http://${ECS_AGENT}${path}` : (env.AWS_CONTAINER_CREDENTIALS_FULL_URI ?? ""),
  );
  if (url.protocol !== "https:" && !isLoopback(url) && !AGENTS.includes(url.hostname))
    throw new Fault("policy", `${url.origin} is plain HTTP to another host, and no agent of AWS's`);
  const authorization = file
    ? settingFile(settings, file, "the token file", "login").trim()
    : env.AWS_CONTAINER_AUTHORIZATION_TOKEN;
  return credentialsAt(context, { url, headers: authorization ? { authorization } : {} });
}

/** Version 2 of the metadata service, which every instance has. */
async function fromInstance(context: HostContext): Promise<HostCredentials> {
  const { env } = context;
  if (env.AWS_EC2_METADATA_DISABLED?.toLowerCase() === "true")
    throw new Fault("login", "no variable gives AWS credentials, and AWS_EC2_METADATA_DISABLED is set");
  const isIPv6 = env.AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE?.toLowerCase() === "ipv6";
  const base = endpointUrl(
    env.AWS_EC2_METADATA_SERVICE_ENDPOINT || (isIPv6 ? "http://[fd00:ec2::254]" : "http://169.254.169.254"),
  );
  const token = await ask(context, {
    url: new URL("/latest/api/token", base),
    method: "PUT",
    headers: { "x-aws-ec2-metadata-token-ttl-seconds": "60" },
    body: "",
  });
  const about = (role: string): Request => ({
    url: new URL(`/latest/meta-data/iam/security-credentials/${role}`, base),
    headers: { "x-aws-ec2-metadata-token": token },
  });
  return credentialsAt(context, about(await ask(context, about(""))));
}

export async function hostCredentials(context: HostContext, region: string): Promise<HostCredentials> {
  const { env, settings } = context;
  switch (sourceOf(env)) {
    case "keys":
      return {
        accessKeyId: env.AWS_ACCESS_KEY_ID ?? "",
        secretAccessKey: env.AWS_SECRET_ACCESS_KEY ?? "",
        sessionToken: env.AWS_SESSION_TOKEN || undefined,
      };
    case "web identity": {
      // The role under `aws:` in the policy is the jobs', and `export_aws` hands it to them.
      const own = { ...settings, aws: { sts_endpoint: settings.aws?.sts_endpoint, duration: 900_000 } };
      return assumeRole({ ...context, settings: own, idToken: () => Promise.resolve("") }, region);
    }
    case "container":
      return fromContainer(context);
    case "instance":
      return fromInstance(context);
  }
}
