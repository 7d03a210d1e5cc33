// A GitHub with one App, on loopback. Each request and answer is checked against GitHub's OpenAPI description.
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import Ajv from "ajv";
import { jwtVerify } from "jose";
import { openApi } from "../../scripts/tools.mjs";
import { serve } from "./servers.mjs";

// OpenAPI 3.0 allows `nullable` beside `anyOf`, where Ajv wants a type.
const description = JSON.parse(readFileSync(openApi(), "utf8"), (_, node) =>
  node?.nullable === true && !node.type
    ? { anyOf: [{ type: "null" }, { ...node, nullable: undefined }] }
    : node,
);
const ajv = new Ajv({ strict: false, validateFormats: false, validateSchema: false });
const resolved = (node) =>
  node?.$ref
    ? node.$ref
        .split("/")
        .slice(1)
        .reduce((at, key) => at[key], description)
    : node;
const example = (name) => structuredClone(description.components.examples[name].value);

const compiled = new Map();
function mistakesIn(value, holder) {
  const schema = resolved(holder)?.content?.["application/json"]?.schema;
  if (!schema) return [];
  if (!compiled.has(schema))
    compiled.set(schema, ajv.compile({ ...schema, components: description.components }));
  return compiled.get(schema)(value) ? [] : [ajv.errorsText(compiled.get(schema).errors)];
}

const error = (status, message, headers) => [
  status,
  { message, documentation_url: "https://docs.github.com/rest" },
  headers,
];
const [someone] = example("simple-user-items");
const LAGGING = { 401: "Bad credentials", 403: "Resource not accessible by integration", 404: "Not Found" };
const LEVELS = ["read", "write", "admin"];

export async function startGitHub() {
  const { privateKey, publicKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  const github = {
    pem: privateKey.export({ type: "pkcs1", format: "pem" }),
    permissions: { contents: "write", issues: "read", members: "read", metadata: "read" },
    repositories: ["app", "docs"],
    teams: {
      release: { members: { octocat: "active", invited: "pending" }, children: ["night"] },
      night: { members: { owl: "active" } },
    },
    roles: { octocat: "maintain", owl: "write", boss: "admin" },
    /** Every token that was made, with `revoked` once it is. */
    tokens: new Map(),
    skew: 0,
    /**
     * A new token takes some seconds to reach all of GitHub's servers. This gives the status of one that it has not
     * reached: 401 if that lacks the token, and 403 or 404 if it lacks the permissions. It is told which request of
     * the token's this is, from 1.
     */
    lag: (_nth, _request) => undefined,
    /** Gives an answer in place of GitHub's own. */
    trouble: (_request) => undefined,
    mistakes: [],
  };

  const installation = (owner) =>
    owner === "acme"
      ? [200, { ...example("installation"), id: 7, account: null, permissions: github.permissions }]
      : error(404, "Not Found");
  const stateIn = (slug, login) =>
    github.teams[slug]?.members[login] ??
    github.teams[slug]?.children?.map((child) => stateIn(child, login)).find(Boolean);

  const membersOf = (slug) =>
    [slug, ...(github.teams[slug].children ?? [])]
      .flatMap((each) => Object.keys(github.teams[each].members))
      .filter((login) => stateIn(slug, login) === "active");
  const uses = new WeakMap();

  const asApp = {
    "GET /repos/{owner}/{repo}/installation": ([owner, name]) =>
      installation(github.repositories.includes(name) && owner),
    "GET /orgs/{org}/installation": ([owner]) => installation(owner),
    "GET /users/{username}/installation": () => error(404, "Not Found"),
    "POST /app/installations/{installation_id}/access_tokens"(
      _,
      { repositories, permissions = github.permissions },
    ) {
      if (repositories?.some((name) => !github.repositories.includes(name)))
        return error(
          422,
          "There is at least one repository that does not exist or is not accessible to the parent installation.",
        );
      if (
        Object.entries(permissions).some(
          ([name, level]) => LEVELS.indexOf(github.permissions[name]) < LEVELS.indexOf(level),
        )
      )
        return error(422, "The permissions requested are not granted to this installation.");
      const token = `ghs_${randomBytes(18).toString("hex")}`;
      github.tokens.set(token, { repositories, permissions });
      return [
        201,
        {
          token,
          expires_at: new Date(Date.now() + 3_600_000).toISOString(),
          permissions: { metadata: "read", ...permissions, ...github.extra },
        },
      ];
    },
  };
  const asInstallation = {
    "DELETE /installation/token": (_, __, token) => Object.assign(token, { revoked: true }) && [204],
    "GET /orgs/{org}/teams/{team_slug}/members": ([, slug], { per_page = 30, page = 1 }, token) =>
      token.permissions.members && github.teams[slug]
        ? [
            200,
            membersOf(slug)
              .slice((page - 1) * Math.min(per_page, 100), page * Math.min(per_page, 100))
              .map((login) => ({ ...someone, login })),
          ]
        : error(404, "Not Found"),
    "GET /orgs/{org}/teams/{team_slug}/memberships/{username}": ([, slug, login], _, token) =>
      token.permissions.members && stateIn(slug, login)
        ? [200, { url: "https://example.com", role: "member", state: stateIn(slug, login) }]
        : error(404, "Not Found"),
    "GET /repos/{owner}/{repo}/collaborators/{username}/permission"([, , login]) {
      const role_name = github.roles[login] ?? "read";
      const { user } = example("repository-collaborator-permission-response-if-user-has-admin-permissions");
      return [
        200,
        {
          permission: role_name.replace("maintain", "write"),
          role_name,
          user: { ...user, login, role_name },
        },
      ];
    },
  };

  async function whyNotTheApp(jwt) {
    const now = (Date.now() + github.skew) / 1000;
    const { payload } = await jwtVerify(jwt, publicKey, {
      algorithms: ["RS256"],
      clockTolerance: 86_400,
    }).catch(() => ({}));
    if (String(payload?.iss) !== "12345") return "A JSON web token could not be decoded";
    if (payload.iat > now)
      return "'Issued at' claim ('iat') must be an Integer representing the time that the assertion was issued";
    if (payload.exp < now)
      return "'Expiration time' claim ('exp') must be a numeric value representing the future time at which the assertion expires";
    return payload.exp > now + 600 && "'Expiration time' claim ('exp') is too far in the future";
  }

  async function answer(request) {
    const { method, headers, body } = request;
    const [url, query] = request.url.split("?");
    for (const [route, handle] of Object.entries({ ...asApp, ...asInstallation })) {
      const found = new RegExp(`^${route.replace(" ", " /api/v3").replace(/\{\w+\}/g, "([^/]+)")}$`).exec(
        `${method} ${url}`,
      );
      if (!found) continue;
      const bearer = headers.authorization?.replace("Bearer ", "");
      const token = github.tokens.get(bearer);
      const refusal =
        route in asApp ? await whyNotTheApp(bearer) : (!token || token.revoked) && "Bad credentials";
      if (refusal) return error(401, refusal);
      const late = token && github.lag(uses.set(token, (uses.get(token) ?? 0) + 1).get(token), request);
      if (late) return error(late, LAGGING[late]);
      const operation = description.paths[route.split(" ")[1]][method.toLowerCase()];
      const fields = body ? JSON.parse(body) : Object.fromEntries(new URLSearchParams(query));
      const [status, content] = handle(found.slice(1).map(decodeURIComponent), fields, token);
      const undescribed = status < 300 && !operation.responses[status] ? [`${route} has no ${status}`] : [];
      github.mistakes.push(
        ...mistakesIn(fields, operation.requestBody),
        ...mistakesIn(content, operation.responses[status]),
        ...undescribed,
      );
      return [status, content];
    }
    github.mistakes.push(`GitHub has no ${method} ${url}`);
    return error(404, "Not Found");
  }

  const { address, requests } = await serve(async (request) => {
    const [status, content, headers] = (await github.trouble(request)) ?? (await answer(request));
    return [status, content, { date: new Date(Date.now() + github.skew).toUTCString(), ...headers }];
  });
  return Object.assign(github, { url: `${address}/api/v3`, requests });
}
