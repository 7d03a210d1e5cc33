// AWS as moto emulates it, and a Key Vault written from Microsoft's REST reference.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { moto } from "../../scripts/tools.mjs";
import { until } from "./host.mjs";
import { freePort, serve } from "./servers.mjs";

export async function startMoto() {
  const port = await freePort();
  const address = `http://127.0.0.1:${port}`;
  const child = spawn("python3", ["-m", "moto.server", "-H", "127.0.0.1", "-p", String(port)], {
    env: {
      PATH: process.env.PATH,
      HOME: process.env.HOME,
      PYTHONPATH: moto(),
      AWS_EC2_METADATA_DISABLED: "true",
    },
    stdio: "ignore",
  });
  const call = async (action, body) => {
    const authorization =
      "AWS4-HMAC-SHA256 Credential=test/20270104/eu-west-1/secretsmanager/aws4_request, SignedHeaders=host, Signature=0";
    const headers = {
      authorization,
      "x-amz-target": `secretsmanager.${action}`,
      "content-type": "application/x-amz-json-1.1",
    };
    return (await fetch(address, { method: "POST", headers, body: JSON.stringify(body) })).json();
  };
  await until(() => call("ListSecrets", {}).catch(() => false));
  return { address, call, stop: () => child.kill("SIGKILL") };
}

export async function startKeyVault() {
  const secrets = {};
  const error = (status, code, inner) => [
    status,
    { error: { code, message: `${code}.`, innererror: inner && { code: inner } } },
  ];
  const add = (name, value, { enabled = true, tags } = {}) => {
    const bundle = {
      id: `${server.address}/secrets/${name}/${randomBytes(16).toString("hex")}`,
      value,
      tags,
      attributes: { enabled, created: Math.floor(Date.now() / 1000) },
    };
    (secrets[name] ??= []).push(bundle);
    return bundle;
  };
  const token = (form) => {
    const claims = JSON.parse(Buffer.from(form.client_assertion.split(".")[1], "base64url"));
    const valid =
      form.grant_type === "client_credentials" &&
      form.client_assertion_type === "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    const known =
      form.client_id === "client-1" &&
      form.scope === "https://vault.azure.net/.default" &&
      claims.aud === "api://AzureADTokenExchange";
    if (valid && known)
      return [200, { token_type: "Bearer", expires_in: 3599, access_token: "access-token-1" }];
    return [
      401,
      {
        error: "invalid_client",
        error_description: "AADSTS700213: No matching federated identity record found.",
      },
    ];
  };
  const server = await serve(({ url, method, headers, body }) => {
    const { pathname, searchParams } = new URL(url, server.address);
    if (pathname === "/tenant-1/oauth2/v2.0/token")
      return token(Object.fromEntries(new URLSearchParams(body)));
    if (headers.authorization !== "Bearer access-token-1") return error(401, "Unauthorized");
    if (searchParams.get("api-version") !== "7.4") return error(400, "BadParameter");
    const [, , name, version] = pathname.split("/");
    if (name === "forbidden") return error(403, "Forbidden", "ForbiddenByRbac");
    if (method === "PUT") return [200, add(name, JSON.parse(body).value, JSON.parse(body))];
    if (version === "versions") {
      // One to a page, and in no useful order.
      const [all, skip] = [
        secrets[name].toSorted((a, b) => a.id.localeCompare(b.id)),
        Number(searchParams.get("$skiptoken")),
      ];
      const nextLink =
        skip + 1 < all.length ? `${server.address}${pathname}?api-version=7.4&$skiptoken=${skip + 1}` : null;
      return [200, { value: [{ ...all[skip], value: undefined }], nextLink }];
    }
    const found = secrets[name]?.findLast(({ id }) => id.endsWith(version ?? ""));
    return !found
      ? error(404, "SecretNotFound")
      : found.attributes.enabled
        ? [200, found]
        : error(403, "Forbidden", "SecretDisabled");
  });
  return { ...server, add, secrets };
}
