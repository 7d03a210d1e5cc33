// Someone who has a pool's key, and has seen its roles and policies.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { SignJWT } from "jose";
import { expect } from "vitest";
import { setupWrites } from "../../../src/admin/vault/objects";
import { planPool } from "../../../src/admin/vault/setup";
import { scratch } from "../../support";
import { load } from "../../support/policy";

/** Each KV mount's version. `pki` is there too. */
export const MOUNTS = {
  secret: 2,
  old: 1,
  "kv-staging": 1,
  "kv-production": 2,
  "kv-sTaGing": 2,
  "kv-app": 1,
};

export const apiPathOf = (path) => (MOUNTS[path.split("/")[0]] === 2 ? path.replace("/", "/data/") : path);

/** The secret that a request is for, if one could be there. */
export function secretAt(apiPath) {
  const [mount, ...rest] = apiPath.split("/");
  const isClean = rest.every((segment) => !/^\.{0,2}$/.test(segment));
  if (!isClean || !(mount in MOUNTS || mount === "pki")) return undefined;
  if (MOUNTS[mount] !== 2) return apiPath;
  return rest[0] === "data" && rest.length > 1 ? apiPath.replace("/data/", "/") : undefined;
}

export class Pool {
  private readonly agent = new http.Agent({ keepAlive: true });
  private readonly keys = generateKeyPairSync("ec", { namedCurve: "P-256" });
  private readonly keyFile = join(scratch(), "runner.pub");

  constructor(
    private readonly vault,
    readonly name,
  ) {
    writeFileSync(this.keyFile, this.keys.publicKey.export({ type: "spki", format: "pem" }));
  }

  /** As `vault.call`, but on connections that stay open. */
  call(method, path, body?, token = this.vault.token) {
    const url = `${this.vault.address}/v1/${path.replace(/[^/]+/g, encodeURIComponent)}`;
    return new Promise((resolve, reject) => {
      const options = { method, agent: this.agent, headers: { "x-vault-token": token } };
      const request = http.request(url, options, async (answer) => {
        const text = Buffer.concat(await answer.toArray()).toString();
        resolve({ ...JSON.parse(text || "{}"), status: answer.statusCode });
      });
      request.on("error", reject).end(body && JSON.stringify(body));
    });
  }

  load(policy) {
    const vault = { address: this.vault.address, grants: "rules", auth: { audience: "vault" } };
    return load({ ...policy, pool: this.name, vault });
  }

  /** Gives set-up's notes. */
  async setUp(policy) {
    const env = { VAULT_TOKEN: this.vault.token };
    const setup = await planPool({ policy, unread: [] }, { publicKey: [this.keyFile] }, env);
    const { plan, changes } = setup;
    if (plan.missing.length > 0) return (await setup.apply()).limits;
    // The same writes as `apply`, which also takes its turn and plans a second time.
    for (const [path, body] of setupWrites(plan))
      if (changes.some((change) => change.path === path))
        expect((await this.call("POST", path, body)).errors).toBeUndefined();
    for (const path of plan.removals) await this.call("DELETE", path);
    return plan.limits;
  }

  async roles() {
    const mount = `auth/jobguard-${this.name}/role`;
    const read = async (name) => {
      const { data } = await this.call("GET", `${mount}/${name}`);
      const { policy } = (
        await this.call(
          "GET",
          `sys/policies/acl/${data.token_policies.toSorted().find((each) => !each.endsWith("-extra"))}`,
        )
      ).data;
      const paths = [...policy.matchAll(/^path (".*") \{/gm)].map(([, path]) => JSON.parse(path));
      return { name, bound: data.bound_claims ?? {}, mappings: data.claim_mappings ?? {}, paths };
    };
    return Promise.all((await this.call("LIST", mount)).data.keys.map(read));
  }

  async logIn(role, claims) {
    const jwt = await new SignJWT({ iss: "jobguard", aud: "vault", scope: randomUUID(), ...claims })
      .setProtectedHeader({ alg: "ES256" })
      .setIssuedAt()
      .sign(this.keys.privateKey);
    return (await this.call("POST", `auth/jobguard-${this.name}/login`, { role, jwt })).auth?.client_token;
  }

  /** Whether Vault lets the request through to its engine. OpenBao answers a `/` in a template with 400. */
  async may(token, apiPath, body?) {
    if (!token) return false;
    const { status, errors } = await this.call(body ? "POST" : "GET", apiPath, body, token);
    return status !== 403 && !/forbidden|permission denied/i.test(errors);
  }
}

const TAME = [
  "x",
  "7",
  "app",
  "web",
  "team",
  "acme",
  "other",
  "main",
  "heads",
  "tags",
  "production",
  "staging",
];
const MORE = ["1002", "ci.yml", "cd.yml", "alice", "fork", "public", "uction", "ing", "2", "pp"];
const WILD = ["", "", "x/y", "/x", "x/", "*", "+", "a:b", "-", "a b"];

/** Claims that mostly meet the role's bounds. One in four has a claim that is anything, or is left out. */
export function forgedClaims({ bound, mappings }, pick) {
  const anything = () => pick(pick([TAME, TAME, TAME, MORE, MORE, WILD]));
  const names = Object.keys({ ...bound, ...mappings });
  const claims = Object.fromEntries(
    names.map((claim) => [claim, pick([bound[claim] ?? "*"].flat())?.replaceAll("*", anything)]),
  );
  return pick([
    claims,
    claims,
    claims,
    { ...claims, [pick(names)]: pick([anything(), anything(), undefined]) },
  ]);
}

/** The paths that the role's policy could open with these claims. */
export function pathsFor({ paths, mappings }, claims) {
  const metadata = Object.fromEntries(Object.entries(mappings).map(([claim, key]) => [key, claims[claim]]));
  return paths.flatMap((path) => {
    const rendered = path.replace(/\{\{[^}]*\.([^.}]+)\}\}/g, (_, key) => metadata[key] ?? "x");
    return [rendered, rendered.replace(/(?<=\/)\+(?=\/|$)/g, "7").replace(/\*$/, "x/7")];
  });
}
