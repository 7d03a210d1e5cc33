import { X509Certificate } from "node:crypto";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import http2 from "node:http2";
import { connect } from "node:net";
import { dirname, join } from "node:path";
import { rootCertificates } from "node:tls";
import { beforeAll, describe, expect, test } from "vitest";
import { proxyFor } from "../../src/net/proxy";
import { likelyRoots, trustedRoots } from "../../src/net/trust";
import {
  APP,
  certificate,
  distantLink,
  expectAdmitted,
  expectStopped,
  freePort,
  forward,
  relay,
  scratch,
  serve,
  until,
} from "../support";
import { allow, GIVEN, startWithOneSecret } from "./one-secret";

const [server, client] = [certificate("IP:127.0.0.1,DNS:vault.test"), certificate()];
const mutual = { client_cert: client.certFile, client_key: client.keyFile };
let vault, host;

beforeAll(async () => {
  ({ vault, host } = await startWithOneSecret({
    tls_cert_file: server.certFile,
    tls_key_file: server.keyFile,
    tls_require_and_verify_client_cert: true,
    tls_client_ca_file: client.certFile,
  }));
});

const loginsAt = ({ requests }) => requests.filter(({ url }) => url.endsWith("/login"));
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

  test("the system's roots, for chat too, and a CA in a subfolder of VAULT_CAPATH", async () => {
    const [site, folder] = [await serve(() => [204], server), scratch()];
    mkdirSync(join(folder, "company"));
    writeFileSync(join(folder, "company/ca.pem"), server.cert);
    const chat = { webhook: site.address, on: "admission" };
    for (const env of [
      { SSL_CERT_FILE: server.certFile },
      { SSL_CERT_DIR: `/nonexistent:${folder}/company` },
      { NODE_EXTRA_CA_CERTS: server.certFile },
      { VAULT_CAPATH: folder, SSL_CERT_FILE: server.certFile },
    ]) {
      expectAdmitted(await via({ address: vault.secure, ...mutual }, env, { chat }), GIVEN);
    }
    expect(site.requests).toHaveLength(4);
    const settings = { address: vault.secure, ...mutual, ca_cert: client.certFile };
    expectStopped(await via(settings, { SSL_CERT_FILE: server.certFile }), "TLS failed");
  });

  test("a root that the first handshake leaves out is still trusted, and no other is", async () => {
    // In a long list of links, as the system's index is.
    const folder = scratch();
    for (let index = 0; index < 40; index++) symlinkSync(client.certFile, join(folder, `${index}.0`));
    const site = await serve((request) => forward(vault.address, request), server);
    const env = { SSL_CERT_DIR: folder, SSL_CERT_FILE: client.certFile };
    expectStopped(await via({ address: site.address }, env), "TLS failed");
    symlinkSync(server.certFile, join(folder, "vault.0"));
    expectStopped(await via({ address: site.address, tls_server_name: "other.test" }, env), "ALTNAME");
    expect(site.requests).toEqual([]);
    expect(likelyRoots(env)).not.toContain(server.cert.trim());
    expectAdmitted(await via({ address: site.address }, env), GIVEN);
  });

  test("the likely roots are a small part of the trusted ones, with the company's among them", () => {
    const bundle = host.write("bundle.pem", [...rootCertificates, server.cert].join("\n"));
    const env = { SSL_CERT_FILE: bundle, SSL_CERT_DIR: "/nonexistent" };
    const likely = likelyRoots(env);
    expect(trustedRoots(env)).toEqual(expect.arrayContaining(likely));
    expect(likely).toContain(server.cert.trim());
    expect(likely.length).toBeLessThan(rootCertificates.length / 4);
    const names = likely.map((pem) => new X509Certificate(pem).subject).join();
    for (const name of [
      "ISRG Root X1",
      "Amazon Root CA 1",
      "DigiCert Global Root G2",
      "USERTrust ECC",
      "GTS Root R4",
    ])
      expect(names).toContain(name);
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

describe("connections", () => {
  const names = Array.from({ length: 40 }, (_, index) => `S${index}`);
  const many = [
    { ...APP, secrets: Object.fromEntries(names.map((name) => [name, `secret/repos/acme/app/${name}#key`])) },
  ];
  const values = Object.fromEntries(names.map((name) => [name, `value of ${name}`]));
  const trusted = { ca_cert: server.certFile, ...mutual };
  beforeAll(() =>
    Promise.all(names.map((name) => vault.put(`secret/repos/acme/app/${name}`, { key: values[name] }))),
  );

  async function through(address, job = {}) {
    const link = await distantLink(new URL(address).port, 10);
    host.use({ allow: many, vault: { address: `https://127.0.0.1:${link.port}`, ...trusted } });
    return { result: await host.run(job), connections: link.sockets.length };
  }

  test("all requests share one where the server speaks HTTP/2, and a refused job opens none", async () => {
    const { result, connections } = await through(vault.secure);
    expectAdmitted(result, values);
    expect(connections).toBe(1);
    expect((await through(vault.secure, { repository: "acme/other" })).connections).toBe(0);
  });

  test("and a few where it does not", async () => {
    const { result, connections } = await through(
      (await serve((request) => forward(vault.address, request), server)).address,
    );
    expectAdmitted(result, values);
    expect(connections).toBeLessThanOrEqual(16);
  });

  test("over HTTP/1.1, ten secrets' connections are made during the login, and all are read at once", async () => {
    let [connections, reading] = [0, 0];
    const front = await serve(async (request) => {
      if (request.url.endsWith("/login")) await until(() => connections === 11);
      if (/acme/.test(request.url) && ++reading) await until(() => reading === 11);
      return forward(vault.address, request);
    }, server);
    front.server.on("secureConnection", () => connections++);
    const secrets = Object.fromEntries(Object.entries(many[0].secrets).slice(0, 10));
    host.use({ allow: [{ ...APP, secrets }], vault: { address: front.address, ...trusted } });
    expectAdmitted(await host.run({ env: { VAULT_MAX_RETRIES: "0" } }));
    expect(connections).toBe(11);
  });

  test("a server that takes only two connections serves every request on those", async () => {
    const front = await serve((request) => forward(vault.address, request), server);
    front.server.maxConnections = 2;
    host.use({ allow: many, vault: { address: front.address, ...trusted } });
    expectAdmitted(await host.run({ env: { VAULT_MAX_RETRIES: "0" } }), values);
  });

  test.each([
    ["says that it is going away", (stream) => stream.session.close()],
    ["refuses a stream", (stream) => stream.close(http2.constants.NGHTTP2_REFUSED_STREAM)],
    ["is cut off", (stream) => stream.session.destroy()],
    [
      "is cut off inside an answer",
      (stream) => (stream.respond({ ":status": 200 }), stream.write("{", () => stream.session.destroy())),
    ],
  ])("an HTTP/2 server that %s is asked again", async (_, fail) => {
    let seen = 0;
    const front = http2.createSecureServer(server).on("stream", async (stream, headers) => {
      stream.on("error", () => {});
      // As Google's load balancer does.
      if (headers[":method"] === "POST" && !headers["content-length"])
        return stream.respond({ ":status": 411 }, { endStream: true });
      if (++seen === 10) fail(stream);
      if (stream.closed || stream.headersSent) return;
      let body = "";
      await new Promise((resolve) => stream.on("data", (chunk) => (body += chunk)).on("end", resolve));
      const token = headers["x-vault-token"];
      const request = {
        method: headers[":method"],
        url: headers[":path"],
        body,
        headers: token ? { "x-vault-token": token } : {},
      };
      const [status, text] = await forward(vault.address, request);
      if (stream.closed || stream.destroyed) return;
      stream.respond({ ":status": status });
      if (!stream.writableEnded) stream.end(text);
    });
    await new Promise((resolve) => front.listen(0, "127.0.0.1", resolve));
    const { result } = await through(`https://127.0.0.1:${front.address().port}`);
    front.close();
    expectAdmitted(result, values);
    expect(result.log).not.toContain("left to expire");
  });
});

describe("a proxy", () => {
  /** It takes every name to the Vault on loopback. */
  async function startProxy(tls?) {
    const proxy = { ...(await serve(({ url }) => [403, { errors: [`proxied ${url}`] }], tls)), tunnels: [] };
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
      { address: "https://vault.test", ...trusted },
      { https_proxy: proxy.url.replace("p%40ss", "wrong-password") },
    );
    expectStopped(denied, "answered 407");
    expect(denied.log).not.toContain("wrong-password");
  });

  test("is passed by for loopback, and for NO_PROXY", async () => {
    const proxy = await startProxy();
    expectAdmitted(await via({ address: vault.secure, ...trusted }, { HTTPS_PROXY: proxy.url }), GIVEN);
    // This leads to loopback too, though it is not one of its addresses.
    const address = vault.secure.replace("127.0.0.1", "0.0.0.0");
    const env = { HTTPS_PROXY: proxy.url, NO_PROXY: "example.com, 0.0.0.0/8" };
    expectAdmitted(await via({ address, tls_server_name: "vault.test", ...trusted }, env), GIVEN);
    expect(proxy.tunnels).toEqual([]);
  });

  test("that speaks TLS is trusted by the system's roots, and not by Vault's CA", async () => {
    const own = certificate();
    const settings = { address: "https://vault.test", ...trusted };
    const [known, impostor] = [await startProxy(own), await startProxy(server)];
    expectAdmitted(await via(settings, { HTTPS_PROXY: known.url, SSL_CERT_FILE: own.certFile }), GIVEN);
    expectStopped(
      await via(settings, { HTTPS_PROXY: impostor.url, SSL_CERT_FILE: own.certFile }),
      "TLS failed",
    );
    expect(impostor.tunnels).toEqual([]);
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
    ["fd00::1", "https://[fd00::1]:8200", false],
    ["10.0.0.0/31", "https://10.0.0.2", true],
    ["", "https://localhost", false],
    ["", "https://127.8.0.1", false],
    ["", "https://[::1]:8200", false],
    ["", "https://127.0.0.1.example.com", true],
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
  const asked = flaky.requests.map(({ url }) => url).filter((url) => /login|acme|revoke/.test(url));
  expect(asked).toHaveLength(8);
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
    expect(loginsAt(failing)).toHaveLength(requests);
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
  expect([loginsAt(hung).length, loginsAt(sealed).length]).toEqual([1, 1]);
});
