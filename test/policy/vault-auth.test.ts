import { expect, test } from "vitest";
import { load, problemsOf } from "../support/policy";

const policy = (auth, more = "") => `version: 1\nvault: { ${more} auth: { ${auth} } }`;
const transit = (host, auth = "") => `method: transit, ${auth} host: { ${host} }`;
const CONSUME = "consume_key: true,";

test.each([
  [transit("method: kubernetes, role: builders")],
  [transit("method: kubernetes, role: builders, key: token, mount: k8s/east", CONSUME)],
  [transit("method: approle, role_id: 1, key: id", CONSUME)],
  [transit("method: jwt, role: builders, key: token", CONSUME)],
  [transit("method: cert")],
  [transit("method: cert, role: builders", CONSUME), "client_cert: a.crt, client_key: a.key,"],
  [transit("method: aws, role: builders, server_id: vault.example.com, region: eu-west-1")],
])("grants: rules goes with %s", (auth, more = "") =>
  expect(load(policy(auth, `grants: rules, ${more}`)).vault.auth.method).toBe("transit"),
);

test.each([
  ["method: transit", /auth needs host:/],
  ["host: { method: cert }", /has host:, which needs method: transit/],
  [transit("role: a"), /method is missing/],
  [transit("method: token"), /must be one of kubernetes, approle, jwt, cert, aws/],
  [transit("method: cert", "key: a,"), /has key, which with method transit belongs under host:/],
  [transit("method: cert", "role_id: a,"), /has role_id, which with method transit belongs under host:/],
  [transit("method: kubernetes"), /host needs role:/],
  [transit("method: approle, key: a"), /host needs role_id/],
  [transit("method: approle, role_id: a"), /host needs key:, the file that holds the secret id/],
  [transit("method: approle, role_id: a, key: a, role: a"), /finds the role by its role_id/],
  [transit("method: jwt, key: a, role_id: a"), /role_id with method approle, and only then/],
  [transit("method: jwt"), /host needs key:, the file that holds the host's JWT/],
  [transit("method: cert, key: a"), /uses vault.client_cert and vault.client_key/],
  [transit("method: aws, key: a"), /finds the host's credentials by itself/],
  [transit("method: cert, server_id: a"), /server_id, which only method aws takes/],
  [transit("method: cert, region: a"), /region, which only method aws takes/],
  [transit("method: aws, region: evil.example/"), /must be an AWS region/],
  [transit('method: aws, server_id: "a\\nb"'), /server_id may hold only/],
  [transit("method: cert, mount: a/../sys"), /must be a mount's path/],
  [transit("method: aws", CONSUME), /aws has no file to delete/],
  [transit("method: kubernetes, role: a", CONSUME), /consume_key but no host.key/],
  [transit("method: cert", CONSUME), /consume_key but no client_key/],
  [transit("method: cert", "role: a,"), /grants: rules, which needs .* no auth.role/],
  ["method: kubernetes", /grants: rules, which needs the runner key or transit/],
])("%s is a mistake", (auth, message) =>
  expect(String(problemsOf(policy(auth, "grants: rules,")))).toMatch(message),
);
