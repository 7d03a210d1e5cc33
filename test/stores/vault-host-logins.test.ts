import { existsSync, readFileSync } from "node:fs";
import { decodeJwt, exportSPKI, generateKeyPair, SignJWT } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { certificate, expectAdmitted, expectStopped, HOOK, isOpenBao, serve } from "../support";
import { KEYS, ROLE_ARN, startMetadata, startSts } from "../support/sts.mjs";
import { GIVEN, RULE, SIGN, startPool } from "./transit";

const server = certificate();
const allow = [{ ...RULE, name: "token", workflow: "token.yml", export_token: true }, RULE];
let vault, host, use, admin, signers, keys;

beforeAll(async () => {
  const tls = { tls_cert_file: server.certFile, tls_key_file: server.keyFile };
  ({ vault, host, use, admin, signers } = await startPool(allow, tls));
  keys = await generateKeyPair("RS256");
});

async function expectServed(job?) {
  const result = await host.run(job);
  expectAdmitted(result, GIVEN);
  expect([result.commands, await signers()]).toEqual([[], 0]);
}

/** Neither the clocks nor set-up has to do with a host's login. */
async function expectCause(cause, job?) {
  const result = await host.run(job);
  expectStopped(result, cause);
  expect(result.log).not.toMatch(/clock|vault setup|vault.auth.audience/);
  return result;
}

const ACCOUNT = { username: "system:serviceaccount:ci:runner", uid: "uid-1" };
const [EXPIRED, EXPIRY] = [{ exp: 1_700_000_000 }, /token expired at 2023-11-14T22:13:20/];

async function tokenFile(claims = {}) {
  const all = {
    ...{ sub: ACCOUNT.username, aud: ["vault"], iat: 1_600_000_000, exp: 4_000_000_000 },
    "kubernetes.io": { namespace: "ci", serviceaccount: { name: "runner", uid: ACCOUNT.uid } },
    ...claims,
  };
  return host.write(
    "token",
    await new SignJWT(all).setProtectedHeader({ alg: "RS256" }).sign(keys.privateKey),
  );
}

describe("kubernetes", () => {
  beforeAll(async () => {
    const review = ({ body }) => {
      const { exp, aud, deleted } = decodeJwt(JSON.parse(body).spec.token);
      const isGood = exp * 1000 > Date.now() && !deleted;
      const status = isGood ? { authenticated: true, user: ACCOUNT, audiences: aud } : { error: "invalid" };
      return [201, { status }, { "content-type": "application/json" }];
    };
    const api = await serve(review, server);
    await vault.write("sys/auth/kubernetes", { type: "kubernetes" });
    await vault.write("auth/kubernetes/config", {
      kubernetes_host: api.address,
      kubernetes_ca_cert: server.cert,
      disable_local_ca_jwt: true,
    });
    await vault.write("auth/kubernetes/role/builders", {
      bound_service_account_names: "runner",
      bound_service_account_namespaces: "ci",
      audience: "vault",
      token_policies: SIGN,
    });
  });

  test("logs the host in, and consume_key takes the copy of its token", async () => {
    const key = await tokenFile();
    use({ method: "kubernetes", role: "builders", key }, { consume_key: true });
    await expectServed();
    expect(existsSync(key)).toBe(false);
  });

  test.each([
    [EXPIRED, "builders", EXPIRY],
    [
      { aud: ["https://cluster.example"] },
      "builders",
      /audience is https:\/\/cluster.example\. Make the role's audience/,
    ],
    [{ deleted: true }, "builders", /cluster may also have refused the token/],
    [{}, "absent", /Create the role in Vault, or correct vault.auth(\.host)?\.role/],
  ])(
    "names the cause with %j and the role %s, as the host's login or the job's",
    async (claims, role, cause) => {
      const auth = { method: "kubernetes", role, key: await tokenFile(claims) };
      use(auth);
      await expectCause(cause);
      host.setPolicy({ allow, vault: { address: vault.address, auth } });
      await expectCause(cause);
    },
  );
});

test("jwt logs the host in, and a refusal is not taken for a missing grant", async () => {
  await vault.write("sys/auth/cloud/jwt", { type: "jwt" });
  await vault.write("auth/cloud/jwt/config", { jwt_validation_pubkeys: [await exportSPKI(keys.publicKey)] });
  await vault.write("auth/cloud/jwt/role/builders", {
    ...{ role_type: "jwt", user_claim: "sub", bound_audiences: "vault", token_policies: SIGN },
    bound_claims: { sub: ACCOUNT.username },
  });
  const withToken = async (claims?, role = "builders") =>
    use({ method: "jwt", mount: "cloud/jwt", role, key: await tokenFile(claims) });
  await withToken();
  await expectServed();
  for (const [claims, cause, role] of [
    [EXPIRED, EXPIRY],
    [{ aud: "other" }, /audience is other\. Make the role's bound_audiences/],
    [{ sub: "other" }, /role does not accept this token/],
    [{}, /correct vault.auth.host.role/, "absent"],
  ]) {
    await withToken(claims, role);
    await expectCause(cause);
  }
});

test("cert logs the host in. Once consume_key has taken its key, the job's token is still revoked, and an admin needs none", async () => {
  const [own, stranger] = [certificate("DNS:host.example"), certificate("DNS:host.example")];
  await vault.write("sys/auth/cert", { type: "cert" });
  await vault.write("auth/cert/certs/builders", { certificate: own.cert, token_policies: SIGN });
  const withCert = ({ certFile, keyFile }, consume_key?) => {
    const settings = {
      address: vault.secure,
      ca_cert: server.certFile,
      client_cert: certFile,
      client_key: keyFile,
    };
    use({ method: "cert", role: "builders" }, { consume_key, vault: settings });
  };
  withCert({});
  await expectCause(/no client certificate[^]*Set vault.client_cert/);
  withCert(stranger);
  await expectCause(/Add the certificate's CA to the mount/);
  withCert(own);
  await expectServed();

  withCert(own, true);
  const env = { ACTIONS_RUNNER_HOOK_JOB_COMPLETED: `${HOOK}/job-completed.sh` };
  const result = await host.run({ workflow: "token.yml", env });
  expectAdmitted(result);
  expect([result.commands, existsSync(own.keyFile), await signers()]).toEqual([[], false, 0]);
  expect((await vault.call("GET", "auth/token/lookup-self", "", result.variables.VAULT_TOKEN)).status).toBe(
    403,
  );
  await expectCause(`cannot read the key ${own.keyFile}`);
  await admin("check", "--vault");
});

// OpenBao has no such login.
describe.runIf(!isOpenBao())("aws", () => {
  const AUTH = { method: "aws", role: "builders", server_id: "vault.example.com" };
  const VARIABLES = {
    AWS_ACCESS_KEY_ID: KEYS.AccessKeyId,
    AWS_SECRET_ACCESS_KEY: KEYS.SecretAccessKey,
    AWS_SESSION_TOKEN: KEYS.Token,
  };
  let sts, metadata;
  /** Every job has this endpoint, so that none can ask a real metadata service. */
  const job = (env = {}) => ({ env: { AWS_EC2_METADATA_SERVICE_ENDPOINT: metadata.address, ...env } });

  beforeAll(async () => {
    [sts, metadata] = [await startSts(), await startMetadata()];
    await vault.write("sys/auth/aws", { type: "aws" });
    // With keys of its own, Vault does not look for any.
    await vault.write("auth/aws/config/client", {
      ...{ access_key: "unused", secret_key: "unused", iam_server_id_header_value: AUTH.server_id },
      ...{
        sts_endpoint: sts.address,
        iam_endpoint: sts.address,
        endpoint: sts.address,
        sts_region: "us-east-1",
      },
    });
    for (const [role, arn] of [
      ["builders", ROLE_ARN],
      ["others", `${ROLE_ARN}-2`],
    ])
      await vault.write(`auth/aws/role/${role}`, {
        ...{ auth_type: "iam", bound_iam_principal_arn: arn, resolve_aws_unique_ids: false },
        token_policies: SIGN,
      });
  });

  test("takes the credentials from the variables, a web identity or a container's agent before the instance's", async () => {
    use(AUTH, { aws: { role_arn: "arn:aws:iam::123456789012:role/jobs", sts_endpoint: sts.address } });
    await expectServed(job(VARIABLES));
    await expectServed(job({ AWS_WEB_IDENTITY_TOKEN_FILE: await tokenFile(), AWS_ROLE_ARN: ROLE_ARN }));
    expect(sts.requests.flatMap(({ body }) => new URLSearchParams(body).getAll("RoleArn"))).toEqual([
      ROLE_ARN,
    ]);
    await expectServed(
      job({
        AWS_CONTAINER_CREDENTIALS_FULL_URI: `${metadata.address}/container`,
        AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE: host.write("agent", "agent-token\n"),
      }),
    );
    expect(metadata.requests.map(({ url }) => url)).toEqual(["/container"]);
    await expectServed(job());
    expect(metadata.requests).toHaveLength(4);
    expect(sts.requests.at(-1).headers.authorization).toMatch(/us-east-1\/sts.*x-vault-aws-iam-server-id/);
  });

  test("signs for the region's own STS", async () => {
    use({ ...AUTH, region: "cn-north-1" });
    await expectServed(job());
    const { host: name, authorization } = sts.requests.at(-1).headers;
    expect([name, authorization]).toEqual([
      "sts.cn-north-1.amazonaws.com.cn",
      expect.stringContaining("/cn-north-1/sts/"),
    ]);
  });

  test.each([
    [{ server_id: undefined }, {}, /Set vault.auth.host.server_id/],
    [{ role: "others" }, {}, /bound_iam_principal_arn/],
    [{ role: "absent" }, {}, /correct vault.auth.host.role/],
    [{}, { AWS_EC2_METADATA_DISABLED: "true" }, /no variable gives AWS credentials/],
    [{}, { ...VARIABLES, AWS_SECRET_ACCESS_KEY: "wrong" }, /SignatureDoesNotMatch/],
  ])("names the cause with %j (%#), and no credential", async (auth, env, cause) => {
    use({ ...AUTH, ...auth });
    const { raw } = await expectCause(cause, job(env));
    expect(raw + readFileSync(host.auditFile, "utf8")).not.toContain("made-up-session");
  });
});
