// AWS as Vault's IAM login meets it, on loopback: an STS that checks signatures, and a host's sources of credentials.
import { createHash, createHmac } from "node:crypto";
import { serve } from "./servers.mjs";

export const ROLE_ARN = "arn:aws:iam::123456789012:role/builders";
export const KEYS = {
  AccessKeyId: "ASIAEXAMPLEEXAMPLE00",
  SecretAccessKey: "made/up+secret-access-key",
  Token: `made-up-session-token-${"x".repeat(400)}`,
};

const sha256 = (text) => createHash("sha256").update(text).digest("hex");
const hmac = (key, text) => createHmac("sha256", key).update(text).digest();

/** Signature Version 4, from AWS's description and not from the library that signs. */
function isSigned({ method, headers, body }) {
  const [, id, scope, names, signature] =
    /Credential=(\w+)\/(\S+), SignedHeaders=(\S+), Signature=(\w+)/.exec(headers.authorization) ?? [];
  if (id !== KEYS.AccessKeyId || headers["x-amz-security-token"] !== KEYS.Token) return false;
  const lines = names.split(";").map((name) => `${name}:${headers[name]}\n`);
  const canonical = [method, "/", "", lines.join(""), names, sha256(body)].join("\n");
  const key = scope.split("/").reduce(hmac, `AWS4${KEYS.SecretAccessKey}`);
  const text = ["AWS4-HMAC-SHA256", headers["x-amz-date"], scope, sha256(canonical)].join("\n");
  return hmac(key, text).toString("hex") === signature;
}

const xml = (fields) =>
  Object.entries(fields)
    .map(([name, value]) => `<${name}>${typeof value === "string" ? value : xml(value)}</${name}>`)
    .join("");

export const startSts = () =>
  serve((request) => {
    const answer = (status, fields) => [status, xml(fields), { "content-type": "text/xml" }];
    if (request.body.includes("AssumeRoleWithWebIdentity"))
      return answer(200, { Credentials: { ...KEYS, SessionToken: KEYS.Token } });
    // AWS's own refusal quotes the request, with its session token.
    const Message = `The Canonical String should have been ${request.headers["x-amz-security-token"]}`;
    if (!isSigned(request)) return answer(403, { Error: { Code: "SignatureDoesNotMatch", Message } });
    const Arn = "arn:aws:sts::123456789012:assumed-role/builders/i-0123";
    const GetCallerIdentityResult = { Arn, UserId: "AROAEXAMPLE:i-0123", Account: "123456789012" };
    return answer(200, { GetCallerIdentityResponse: { GetCallerIdentityResult } });
  });

/** An instance's metadata service that insists on version 2, and at `/container` a container's agent. */
export const startMetadata = () =>
  serve(({ method, url, headers }) => {
    if (url === "/container") return headers.authorization === "agent-token" ? [200, KEYS] : [401];
    if (url === "/latest/api/token")
      return method === "PUT" && headers["x-aws-ec2-metadata-token-ttl-seconds"] ? [200, "session"] : [400];
    if (headers["x-aws-ec2-metadata-token"] !== "session") return [401];
    const role = url.replace("/latest/meta-data/iam/security-credentials/", "");
    return role === "" ? [200, "builders"] : role === "builders" ? [200, KEYS] : [404];
  });
