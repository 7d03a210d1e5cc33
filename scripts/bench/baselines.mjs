// The least that Node can do for the same work. Each is written to a file and run as a process of its own.
import { createRequire } from "node:module";

export const minimalVault = ({ address, caFile, keyFile }) => `
const { createPrivateKey, randomUUID, sign } = require("node:crypto");
const fs = require("node:fs");
const https = require("node:https");
const agent = new https.Agent({ keepAlive: true, ca: fs.readFileSync("${caFile}") });
const call = (method, path, token, body) => new Promise((resolve, reject) => {
  https.request("${address}/v1/" + path, { method, agent, headers: token ? { "x-vault-token": token } : {} }, (answer) => {
    let text = "";
    answer.on("data", (chunk) => (text += chunk)).on("end", () => (answer.statusCode < 300 ? resolve(JSON.parse(text)) : reject(new Error(text))));
  }).end(body && JSON.stringify(body));
});
(async () => {
  const part = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const now = Math.floor(Date.now() / 1000);
  const claims = { iss: "jobguard", aud: "vault", jti: randomUUID(), iat: now, exp: now + 60, pool: "n1", rule: "app", repository: "acme/app", scope: "minimal" };
  const body = part({ alg: "ES256" }) + "." + part(claims);
  const key = createPrivateKey(fs.readFileSync("${keyFile}"));
  const jwt = body + "." + sign("sha256", Buffer.from(body), { key, dsaEncoding: "ieee-p1363" }).toString("base64url");
  const token = (await call("POST", "auth/jobguard-n1/login", "", { role: "rule-app", jwt })).auth.client_token;
  const value = (await call("GET", "secret/data/repos/acme/app/s0", token)).data.data.key;
  fs.writeSync(1, "::add-mask::" + value + "\\n");
  fs.appendFileSync(process.env.GITHUB_ENV, "S0=" + value + "\\n");
  process.exit(0);
})();`;

export const onlyParse = (file) =>
  `require(${JSON.stringify(createRequire(import.meta.url).resolve("yaml"))}).parse(require("node:fs").readFileSync("${file}", "utf8"));`;

/** Preloaded to learn a process's peak memory. */
export const REPORT_MEMORY =
  'process.on("exit", () => require("node:fs").writeSync(2, `peak ${process.resourceUsage().maxRSS}\\n`));';
