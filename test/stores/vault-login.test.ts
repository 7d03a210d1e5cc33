import { generateKeyPairSync } from "node:crypto";
import { decodeJwt, decodeProtectedHeader } from "jose";
import { beforeAll, expect, test } from "vitest";
import {
  certificate,
  expectAdmitted,
  expectStopped,
  isOpenBao,
  HOOK,
  Host,
  relay,
  serve,
  startIssuer,
} from "../support";
import { allow, GIVEN, startWithOneSecret } from "./one-secret";

let vault, host;

beforeAll(async () => {
  ({ vault, host } = await startWithOneSecret());
});

const withAuth = (auth, env?) => (host.use({ allow, vault: { auth } }), host.run({ env }));

test("the JWT has the documented claims, and the runner's VAULT_TOKEN and DEBUG change nothing", async () => {
  const front = await relay(vault.address);
  host.use({ allow, vault: { address: front.address } });
  const result = await host.run({ env: { VAULT_TOKEN: "stray", VAULT_PREFIX: "/x", DEBUG: "*" } });
  expectAdmitted(result, GIVEN);
  const { jwt, role } = JSON.parse(front.requests[0].body);
  const claims = decodeJwt(jwt);
  expect(claims).toMatchObject({
    iss: "jobguard",
    aud: "vault",
    repository_name: "app",
    pool: "builders",
    rule: "app",
    tier: role,
    event_name: "push",
    run_id: "9001",
    scope: expect.stringMatching(/^[0-9a-f]{64}$/),
  });
  expect([claims.exp - claims.iat, "environment" in claims, decodeProtectedHeader(jwt).kid.length]).toEqual([
    90,
    false,
    16,
  ]);
  expect(front.requests[0].headers["x-vault-token"]).toBeUndefined();
  expect(result.raw).not.toContain(jwt);
});

const pem = (type, options, format = "pkcs8") =>
  generateKeyPairSync(type, options).privateKey.export({ type: format, format: "pem" });
const ec = pem("ec", { namedCurve: "P-384" }, "sec1");

test.each([
  ["Ed25519", pem("ed25519")],
  ["RSA", pem("rsa", { modulusLength: 2048 }, "pkcs1")],
  ["P-384, in UTF-16 with CRLF", Buffer.from(`\ufeff${ec.replaceAll("\n", "\r\n")}`, "utf16le")],
  ["indented", ec.replace(/^/gm, "    ")],
  ["on one line", ec.replaceAll("\n", "\\n")],
])("a key that is %s logs in", async (_, key) => {
  host.write("other.key", key);
  host.use({ allow, vault: { auth: { key: "other.key" } } });
  await host.cli(["vault", "setup"], { env: { VAULT_TOKEN: "root" } });
  expectAdmitted(await host.run(), GIVEN);
});

test.each([
  ["", "is empty"],
  [ec.slice(0, 120), "is not a whole PEM"],
  [generateKeyPairSync("ed25519").publicKey.export({ type: "spki", format: "pem" }), "is the public half"],
  [
    generateKeyPairSync("ed25519").privateKey.export({
      type: "pkcs8",
      format: "pem",
      cipher: "aes-128-cbc",
      passphrase: "abcd",
    }),
    "passphrase",
  ],
  [pem("rsa", { modulusLength: 1024 }), "2048 bits"],
])("a key that cannot be used says why (%#)", async (key, cause) => {
  host.write("bad.key", key);
  expectStopped(await withAuth({ key: "bad.key" }), cause);
});

test.each([
  [{ audience: "other" }, /invalid audience[^]*make vault.auth.audience equal/],
  [{ role: "absent" }, /could not be found[^]*Create the role/],
  [{ role: "deploy" }, /claim "tier" does not match[^]*shows the claims/],
  [{ mount: "absent" }, /permission denied[^]*Check that the mount exists/],
])("a login with %j gives Vault's reason and the fix", async (auth, message) => {
  expectStopped(await withAuth(auth), message);
});

test("a runner's clock that is 80 s ahead logs in, and one ten minutes ahead is told so", async () => {
  host.use({ allow });
  const ahead = (seconds) => {
    const clock = `const Real = Date; Date = class extends Real { constructor(...all) { super(...(all.length ? all : [Real.now() + ${seconds}e3])); } };`;
    const env = { NODE_OPTIONS: `--require ${host.write("clock.cjs", clock)}` };
    return host.run({ hook: `${HOOK}/dist/job-started.js`, env });
  };
  expectAdmitted(await ahead(80), GIVEN);
  expectStopped(await ahead(600), /not yet valid[^]*clocks/);
});

test("a server that echoes the JWT does not get it into the log", async () => {
  const echo = await serve(({ body }) => [
    400,
    { errors: [`bad\n::error::${JSON.parse(body || "{}").jwt}`] },
  ]);
  host.use({ allow, vault: { address: echo.address } });
  const result = await host.run();
  expectStopped(result, "Vault answered 400: bad ::error::***");
  expect(result.commands).toEqual(["error"]);
});

test.each([
  [{ auth: { key: ec } }, ec.split("\n")[1]],
  [{ client_cert: ec, client_key: ec }, ec.split("\n")[1]],
  [{ auth: { method: "token", key: "s.Zq8Lw3Xv7Rt1Yb5Nc9Md2Kf4" } }, "Zq8Lw3"],
])("a secret that is pasted where its file belongs is not printed (%#)", async (settings, part) => {
  host.use({ allow, vault: settings });
  const result = await host.run();
  expectStopped(result, "looks like a key or token itself");
  expect(result.raw + JSON.stringify(host.audit())).not.toContain(part);
});

test("approle", async () => {
  await vault.write("sys/auth/approle", { type: "approle" });
  await vault.write("auth/approle/role/ci", {
    token_policies: "reader",
    role_id: "the-role-id",
    token_type: "batch",
  });
  const auth = { method: "approle", role_id: "the-role-id", key: "secret-id" };
  host.write("secret-id", `${(await vault.write("auth/approle/role/ci/secret-id")).data.secret_id}\r\n`);
  const result = await withAuth(auth);
  expectAdmitted(result, GIVEN);
  expect(result.commands).toEqual([]);
  host.write("secret-id", "wrong");
  expectStopped(await withAuth(auth), /invalid role or secret ID[^]*Check role_id/);
});

test("token, which is not revoked", async () => {
  const token = await vault.tokenWith(["reader"]);
  expectAdmitted(await withAuth({ method: "token" }, { BAO_TOKEN: token, VAULT_TOKEN: "loses" }), GIVEN);
  expectAdmitted(await withAuth({ method: "token", key: host.write("token", `${token}\n`) }), GIVEN);
  expectStopped(await withAuth({ method: "token" }), "there is no Vault token");
});

test("kubernetes", async () => {
  const [issuer, tls] = [await startIssuer(), certificate()];
  const user = { username: "system:serviceaccount:ci:runner", uid: "uid-1" };
  const api = await serve(
    () => [201, { status: { authenticated: true, user } }, { "content-type": "application/json" }],
    tls,
  );
  await vault.write("sys/auth/kubernetes", { type: "kubernetes" });
  await vault.write("auth/kubernetes/config", {
    kubernetes_host: api.address,
    kubernetes_ca_cert: tls.cert,
    disable_local_ca_jwt: true,
  });
  for (const [role, name] of [
    ["build", "runner"],
    ["other", "someone"],
  ]) {
    await vault.write(`auth/kubernetes/role/${role}`, {
      bound_service_account_names: name,
      bound_service_account_namespaces: "ci",
      token_policies: "reader",
    });
  }
  const key = host.write(
    "sa-token",
    await issuer.sign({
      sub: user.username,
      "kubernetes.io": { namespace: "ci", serviceaccount: { name: "runner", uid: user.uid } },
    }),
  );
  expectAdmitted(await withAuth({ method: "kubernetes", key }), GIVEN);
  expect(api.requests[0].url).toContain("tokenreviews");
  expectStopped(
    await withAuth({ method: "kubernetes", key, role: "other" }),
    /not authorized[^]*service account/,
  );
});

test.runIf(isOpenBao())("a namespace, from the policy or the variable", async () => {
  await vault.write("sys/namespaces/team");
  const own = new Host({ pool: "inner", vault: { address: vault.address, namespace: "team" }, allow });
  await own.cli(["keygen"]);
  await own.cli(["vault", "setup"], { env: { VAULT_TOKEN: "root" } });
  await vault.write("team/secret/data/repos/acme/app/a", { data: { key: "from-the-namespace" } });
  expectAdmitted(await own.run(), { KEY: "from-the-namespace" });
  own.setPolicy({ pool: "inner", allow });
  expectAdmitted(
    await own.run({
      env: { BAO_ADDR: vault.address, VAULT_ADDR: "http://127.0.0.1:1", VAULT_NAMESPACE: "team" },
    }),
    { KEY: "from-the-namespace" },
  );
});
