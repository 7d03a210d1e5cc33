// An OIDC issuer on loopback, with discovery and keys that OpenBao verifies, and GitHub's token endpoint.
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { certificate, serve } from "./servers.mjs";

export async function startIssuer() {
  const { privateKey, publicKey } = await generateKeyPair("RS256");
  const tls = certificate();
  const keys = [{ ...(await exportJWK(publicKey)), kid: "one", alg: "RS256", use: "sig" }];
  const { address } = await serve(({ url }) => {
    const discovery = {
      issuer: address,
      jwks_uri: `${address}/keys`,
      id_token_signing_alg_values_supported: ["RS256"],
    };
    return [200, url === "/keys" ? { keys } : discovery, { "content-type": "application/json" }];
  }, tls);
  const sign = (claims) =>
    new SignJWT(claims)
      .setProtectedHeader({ alg: "RS256", kid: "one" })
      .setIssuer(address)
      .setIssuedAt()
      .setExpirationTime("5m")
      .sign(privateKey);
  const endpoint = await serve(async ({ url, headers }) => {
    const claims = JSON.parse(Buffer.from(headers.authorization.replace("Bearer ", ""), "base64url"));
    return [
      200,
      { value: await sign({ ...claims, aud: new URL(url, address).searchParams.get("audience") }) },
    ];
  });
  /** The variables of a job with `id-token: write`. */
  const variables = ({ repository = "acme/app", ...claims } = {}) => {
    const sub = `repo:${repository}:${claims.environment ? `environment:${claims.environment}` : "ref:refs/heads/main"}`;
    const all = { repository, repository_owner_id: "77", sub, event_name: "push", run_id: "9001", ...claims };
    return {
      ACTIONS_ID_TOKEN_REQUEST_URL: `${endpoint.address}/token?api-version=2.0`,
      ACTIONS_ID_TOKEN_REQUEST_TOKEN: Buffer.from(JSON.stringify(all)).toString("base64url"),
    };
  };
  return { address, ca: tls.cert, caFile: tls.certFile, sign, variables, requests: endpoint.requests };
}
