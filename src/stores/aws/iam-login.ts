import { sign } from "aws4";
import type { Fields } from "../../base/json";
import type { HostAuth } from "../../policy/schema/vault-auth";
import { domainOf, homeRegion } from "./credentials";
import { hostCredentials, type HostContext } from "./host-credentials";

const BODY = "Action=GetCallerIdentity&Version=2011-06-15";
/** The global STS takes requests that are signed for this region. */
const GLOBAL_REGION = "us-east-1";

const base64 = (text: string): string => Buffer.from(text).toString("base64");

/** Vault's IAM login takes a signed request that asks STS who the caller is, and sends it on. */
export async function iamLoginFields({ region, server_id }: HostAuth, context: HostContext): Promise<Fields> {
  const { env } = context;
  const near = env.AWS_REGION ? homeRegion(context) : GLOBAL_REGION;
  const credentials = await hostCredentials(context, region ?? near);
  const host = region ? `sts.${region}.${domainOf(region)}` : "sts.amazonaws.com";
  const headers = {
    "Content-Type": "application/x-www-form-urlencoded; charset=utf-8",
    ...(server_id && { "X-Vault-AWS-IAM-Server-ID": server_id }),
  };
  const request = {
    service: "sts",
    region: region ?? GLOBAL_REGION,
    host,
    method: "POST",
    headers,
    body: BODY,
  };
  const signed = Object.entries(sign(request, credentials).headers ?? {});
  return {
    iam_http_request_method: "POST",
    iam_request_url: base64(`https://${host}/`),
    iam_request_body: base64(BODY),
    iam_request_headers: Object.fromEntries(signed.map(([name, value]) => [name, String(value)])),
  };
}
