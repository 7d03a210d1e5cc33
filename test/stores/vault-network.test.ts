import { connect } from "node:net";
import { dirname } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { proxyFor } from "../../src/net/proxy";
import {
  APP,
  certificate,
  expectAdmitted,
  expectStopped,
  freePort,
  relay,
  serve,
  startVault,
} from "../support";

const allow = [{ ...APP, secrets: { KEY: "secret/repos/acme/app/a#key" } }];
const GIVEN = { KEY: "a-secret-value" };
const [server, client] = [certificate("IP:127.0.0.1,DNS:vault.test"), certificate()];
const mutual = { client_cert: client.certFile, client_key: client.keyFile };
let vault, host;

beforeAll(async () => {
  vault = await startVault({
    tls_cert_file: server.certFile,
    tls_key_file: server.keyFile,
    tls_require_and_verify_client_cert: true,
    tls_client_ca_file: client.certFile,
  });
  host = await vault.host({ allow });
  await vault.put("secret/repos/acme/app/a", { key: GIVEN.KEY });
});

const via = (settings, env?, more?) => (host.use({ allow, vault: settings, ...more }), host.run({ env }));

describe("TLS", () => {
  test("a private CA and a client certificate, from the policy or the variables", async () => {
    expectAdmitted(await via({ address: vault.secure, ca_cert: server.certFile, ...mutual }), GIVEN);
    const env = { VAULT_CLIENT_CERT: client.certFile, VAULT_CLIENT_KEY: client.keyFile };
    for (const ca of [
      { VAULT_CACERT: server.certFile },
      { BAO_CACERT_BYTES: server.cert },
      { VAULT_CAPATH: dirname(server.certFile) },
      { VAULT_SKIP_VERIFY: "true" },
    ]) {
      expectAdmitted(await via({ address: vault.secure }, { ...env, ...ca }), GIVEN);
    }
  });

  test.each([
    ["no CA", mutual, {}],
    [
      "no CA, and VAULT_SKIP_VERIFY=false",
      mutual,
      { VAULT_SKIP_VERIFY: "false", NODE_TLS_REJECT_UNAUTHORIZED: "0" },
    ],
    [
      "another CA, whatever the variable says",
      { ...mutual, ca_cert: client.certFile },
      { VAULT_SKIP_VERIFY: "true" },
    ],
    ["another name", { ...mutual, ca_cert: server.certFile, tls_server_name: "other.test" }, {}],
    ["no client certificate", { ca_cert: server.certFile }, {}],
  ])("%s stops the job", async (_, settings, env) => {
    expectStopped(await via({ address: vault.secure, ...settings }, env, { timeout: "5s" }), "TLS failed");
  });
});

describe("a proxy", () => {
  /** It takes every name to the Vault on loopback. */
  async function startProxy() {
    const proxy = { ...(await serve(({ url }) => [403, { errors: [`proxied ${url}`] }])), tunnels: [] };
    proxy.server.on("connect", ({ url, headers }, socket) => {
      proxy.tunnels.push(url);
      if (headers["proxy-authorization"] !== `Basic ${btoa("user:p@ss")}`)
        return socket.end("HTTP/1.1 407 No\r\n\r\n");
      const upstream = connect(new URL(vault.secure).port, "127.0.0.1", () =>
        socket.write("HTTP/1.1 200 OK\r\n\r\n"),
      );
      for (const [from, to] of [
        [socket, upstream],
        [upstream, socket],
      ])
        from.on("error", () => to.destroy()).pipe(to);
    });
    return { ...proxy, url: proxy.address.replace("//", "//user:p%40ss@") };
  }
  const trusted = { ca_cert: server.certFile, ...mutual };

  test("carries the requests, and the CA and the server's name hold inside the tunnel", async () => {
    const proxy = await startProxy();
    const env = { HTTPS_PROXY: proxy.url };
    expectAdmitted(await via({ address: "https://vault.test:8200", ...trusted }, env), GIVEN);
    expect(new Set(proxy.tunnels)).toEqual(new Set(["vault.test:8200"]));
    expectAdmitted(
      await via({ address: vault.secure, ...trusted }, { VAULT_PROXY_ADDR: proxy.url, NO_PROXY: "*" }),
      GIVEN,
    );
    expectStopped(
      await via({ address: "https://other.test", ...trusted }, env),
      "ERR_TLS_CERT_ALTNAME_INVALID",
    );
    expectStopped(await via({ address: "https://vault.test", ...mutual }, env), "TLS failed");
    const denied = await via(
      { address: vault.secure, ...trusted },
      { https_proxy: proxy.url.replace("p%40ss", "wrong-password") },
    );
    expectStopped(denied, "answered 407");
    expect(denied.log).not.toContain("wrong-password");
  });

  test("is passed by for NO_PROXY", async () => {
    const proxy = await startProxy();
    expectAdmitted(
      await via(
        { address: vault.secure, ...trusted },
        { HTTPS_PROXY: proxy.url, NO_PROXY: "example.com, 127.0.0.0/8" },
      ),
      GIVEN,
    );
    expect(proxy.tunnels).toEqual([]);
  });

  test("plain HTTP to another host must be asked for", async () => {
    const proxy = await startProxy();
    expectStopped(
      await via({ address: "http://vault.test" }, { HTTP_PROXY: proxy.url }),
      "is plain HTTP to another host",
    );
    expect(proxy.requests).toEqual([]);
    expectStopped(
      await via({ address: "http://vault.test", allow_http: true }, { HTTP_PROXY: proxy.url }),
      "proxied http://vault.test/v1/auth",
    );
  });

  test.each([
    ["example.com", "https://a.example.com", false],
    [".example.com", "https://example.com", false],
    ["*.example.com", "https://a.example.com", false],
    ["example.com", "https://badexample.com", true],
    ["example.com:8200", "https://example.com:8200", false],
    ["example.com:8200", "https://example.com", true],
    ["::1", "https://[::1]:8200", false],
    ["127.0.0.0/31", "https://127.0.0.2", true],
    ["", "http://localhost", false],
  ])("with NO_PROXY=%s, %s is proxied: %s", (NO_PROXY, url, proxied) => {
    expect(
      Boolean(
        proxyFor(new URL(url), {
          env: { HTTPS_PROXY: "127.0.0.1:3128", HTTP_PROXY: "127.0.0.1:3128", NO_PROXY },
        }),
      ),
    ).toBe(proxied);
  });
});

test("extra headers are sent", async () => {
  const front = await relay(vault.address);
  expectAdmitted(
    await via(
      { address: front.address, headers: { "X-Team": "ci", "X-Gate": { env: "GATE" } } },
      { GATE: "open" },
    ),
    GIVEN,
  );
  for (const { headers } of front.requests)
    expect(headers).toMatchObject({ "x-team": "ci", "x-gate": "open", "x-vault-request": "true" });
});

test.each([412, 429, 500, 502, 503, "a reset"])("every request is tried again after %s", async (failure) => {
  const seen = new Set();
  const flaky = await relay(vault.address, ({ url }, response) => {
    if (seen.has(url)) return undefined;
    seen.add(url);
    return typeof failure === "number"
      ? [failure, { errors: [] }, { "retry-after": "0" }]
      : Boolean(response.socket.resetAndDestroy());
  });
  expectAdmitted(await via({ address: flaky.address }), GIVEN);
  expect(flaky.requests).toHaveLength(8);
});

test("other failures are not, and VAULT_MAX_RETRIES is honoured", async () => {
  for (const [status, requests] of [
    [400, 1],
    [501, 1],
    [503, 3],
  ]) {
    const failing = await serve(() => [status, { errors: ["no"] }]);
    expectStopped(
      await via({ address: failing.address }, { VAULT_MAX_RETRIES: "2" }),
      `Vault answered ${status}: no`,
    );
    expect(failing.requests).toHaveLength(requests);
  }
});

test("a standby's redirect is followed, but never down to HTTP or in a loop", async () => {
  const redirect =
    (to) =>
    ({ url }) => [307, "", { location: to + url }];
  expectAdmitted(await via({ address: (await serve(redirect(vault.address))).address }), GIVEN);
  expectStopped(
    await via({
      address: (await serve(redirect(vault.address), server)).address,
      ca_cert: server.certFile,
      allow_http: true,
    }),
    "down to http:",
  );
  expectStopped(await via({ address: (await serve(redirect(""))).address }), "in a loop");
  const page = await serve(() => [200]);
  expectStopped(
    await via({ address: (await serve(redirect(`${page.address}/sso?next=`))).address }),
    "not Vault's API",
  );
  expect(page.requests).toEqual([]);
});

test("of several addresses, the first that works is used from then on", async () => {
  const [hung, sealed] = [await serve(() => {}), await serve(() => [503, { errors: ["Vault is sealed"] }])];
  const address = [
    `http://127.0.0.1:${await freePort()}`,
    vault.secure,
    hung.address,
    sealed.address,
    vault.address,
  ];
  expectAdmitted(await via({ address }, { VAULT_CLIENT_TIMEOUT: "2" }), GIVEN);
  expect([hung.requests.length, sealed.requests.length]).toEqual([1, 1]);
});
