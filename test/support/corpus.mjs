// Made-up secrets in the formats that people keep in Vault. Each has what must be hidden, and what must stay readable.
import { createHash } from "node:crypto";

const LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
/** The same random-looking text for the same seed. */
export const random = (seed, length = 24) =>
  [...createHash("shake256", { outputLength: length }).update(seed).digest()]
    .map((byte) => LETTERS[byte % 62])
    .join("");
const base64 = (text) => Buffer.from(text).toString("base64");
const json = (value) => JSON.stringify(value, null, 2);
const pem = (label, length) =>
  `-----BEGIN ${label}-----\n${random(label, length).replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;

export const kubeconfig = (token, ca = base64(pem("CERTIFICATE", 64))) => `apiVersion: v1
kind: Config
clusters:
- cluster:
    certificate-authority-data: ${ca}
    server: https://k8s.example.com:6443
  name: production
contexts:
- context:
    cluster: production
    namespace: default
    user: deployer
  name: production
current-context: production
preferences: {}
users:
- name: deployer
  user:
    token: ${token}
`;

export const serviceAccount = (id, key = pem("PRIVATE KEY", 64)) =>
  json({
    type: "service_account",
    project_id: "acme-prod",
    private_key_id: id,
    private_key: key,
    client_email: "deployer@acme-prod.iam.gserviceaccount.com",
    client_id: "104729384756102938475",
    auth_uri: "https://accounts.google.com/o/oauth2/auth",
    token_uri: "https://oauth2.googleapis.com/token",
    auth_provider_x509_cert_url: "https://www.googleapis.com/oauth2/v1/certs",
    client_x509_cert_url:
      "https://www.googleapis.com/robot/v1/metadata/x509/deployer%40acme-prod.iam.gserviceaccount.com",
    universe_domain: "googleapis.com",
  });

export const dotenv = (token) => `NODE_ENV=production
PORT=8080
LOG_LEVEL=info
DB_HOST=db.internal.example.com
DB_USER=app
DB_PASSWORD=${random("db", 20)}
API_TOKEN="${token}"
SESSION_SECRET='${random("session", 32)}'
REDIS_URL=redis://:${random("redis", 20)}@cache:6379/0
`;
export const REAL_SIZES = { ca: base64(pem("CERTIFICATE", 1050)), key: pem("PRIVATE KEY", 1624) };

/** Each is a function of the password, and gives the secret. A list gives the password's spelling too, and readable text. */
const FORMATS = {
  dotenv: (pw) => [dotenv(pw), ["NODE_ENV is production on port 8080"]],
  "dotenv with export, CRLF and a comment": (pw) => `A=b\r\nexport DEPLOY='${pw}' # rotate in May\r\n`,
  "a weak password": () => ["USER=app\nDB_PASSWORD=correct horse\n", [], "correct horse"],
  "dotenv with escapes": (pw) => [`A=b\nPASSWORD="${pw}\\"\\$x"\n`, [], `${pw}"$x`],
  kubeconfig: (pw) => [
    kubeconfig(pw),
    [
      "kind: ConfigMap",
      "apiVersion: v1",
      "namespace: default",
      "users: 3",
      "to https://k8s.example.com:6443 as deployer",
    ],
  ],
  "kubeconfig as JSON": (pw) => [
    json({ kind: "Config", users: [{ name: "deployer", user: { token: pw } }] }),
    ["ConfigMap deployer"],
  ],
  "YAML with a block": (pw) => `db:\n  password: >-\n    ${pw}\n  port: 1\n`,
  "YAML on one line": (pw) => `db: { user: app, password: ${pw}, port: 5432 }`,
  "YAML with a doubled quote": (pw) => [`a: 1\npassword: '${pw}''s'\n`, [], `${pw}'s`],
  "a list of names and values": () => [
    "env:\n- name: DB_PASSWORD\n  value: monkey-business\n",
    [],
    "monkey-business",
  ],
  "a Kubernetes Secret": (pw) => [
    `apiVersion: v1\nkind: Secret\ntype: Opaque\ndata:\n  password: ${base64(pw)}\n`,
    ["kind: SecretStore", "metadata:"],
  ],
  "AWS's credentials": (pw) => [
    `[default]\naws_access_key_id = AKIAIOSFODNN7EXAMPLE\naws_secret_access_key = ${pw}/+x\nregion = eu-west-1\n`,
    ["[default] region = eu-west-1"],
    `${pw}/+x`,
  ],
  ".npmrc": (pw) => [
    `registry=https://npm.example.com/\n//npm.example.com/:_authToken=${pw}\n`,
    ["registry=https://npm.example.com/"],
  ],
  properties: (pw) => `spring.datasource.url=jdbc:h2:mem\nspring.datasource.password ${pw}\n`,
  TOML: (pw) => `[registry]\ntoken = """${pw}"""\nretries = 3\n`,
  "Maven's settings": (pw) => [
    `<settings>\n  <server>\n    <password>${pw}&amp;1</password>\n  </server>\n</settings>\n`,
    ["<server> in </settings>"],
    `${pw}&1`,
  ],
  "NuGet's settings": () => [
    '<configuration>\n<add key="ClearTextPassword" value="letmein-please" />\n</configuration>',
    [],
    "letmein-please",
  ],
  CDATA: (pw) => [`<db><pass><![CDATA[${pw}<&]]></pass></db>`, [], `${pw}<&`],
  ".netrc": () => [
    "machine git.example.com login ci password opensesame1\n",
    ["git.example.com"],
    "opensesame1",
  ],
  ".pgpass": (pw) => `db.example.com:5432:app:ci:${pw}\n`,
  "a connection string": (pw) => [`Data Source=db;Password=${pw};Encrypt=True`, ["Encrypt=True"]],
  "a connection string with a space": () => [
    "Server=db;User Id=sa;Pwd=two words&more;",
    [],
    "two words&more",
  ],
  ODBC: (pw) => [`Driver={ODBC Driver 18};PWD={${pw};}}x};UID=sa`, [], `${pw};}x`],
  "Azure Storage": (pw) => [
    `DefaultEndpointsProtocol=https;AccountName=acme;AccountKey=${pw}+/==;EndpointSuffix=core.windows.net`,
    ["core.windows.net"],
    `${pw}+/==`,
  ],
  libpq: (pw) => `host=db port=5432 password=${pw} sslmode=require`,
  JDBC: (pw) => `jdbc:postgresql://db/app?user=ci&password=${pw}&ssl=true`,
  "a token as a URL's user": (pw) => [`https://${pw}@git.example.com/a.git`, ["git.example.com/a.git"]],
  "a signed URL": (pw) => [
    `https://acme.blob.example.com/a?sv=2024-11-04&sig=${pw}%2B%3D&sp=r`,
    ["acme.blob.example.com", "2024-11-04"],
    `${pw}+=`,
  ],
  "a webhook's URL": (pw) => [
    `https://hooks.example.com/services/T0001/B0002/${pw}`,
    ["hooks.example.com/services"],
  ],
  "a header": (pw) => [`Authorization: Bearer ${pw}`, ["Bearer"]],
  "Docker's config.json": (pw) => [
    json({ auths: { "ghcr.example.com": { auth: base64(`ci:${pw}`) } } }),
    ['"auths": {', "ghcr.example.com"],
  ],
  "JSON with a byte-order mark": (pw) => `\ufeff${JSON.stringify({ value: pw })}`,
  "JSON in JSON": (pw) => JSON.stringify({ config: JSON.stringify({ db: { value: pw } }) }),
  "dotenv in JSON": (pw) => JSON.stringify({ env: `A=b\nTOKEN=${pw}\n` }),
  "JSON in base64": (pw) => base64(JSON.stringify({ value: pw })),
  "indented JSON": (pw) => [
    json({ ports: [1, 443, true], none: [null], token: pw }),
    ["1 of 443 is true at /dev/null"],
  ],
  "a service account": (pw) => [
    serviceAccount(pw),
    ["gcr.io/acme-prod/web", "service_account", "storage.googleapis.com", "-----BEGIN PRIVATE KEY-----"],
  ],
  "several random words": (pw) => `${random("first")} ${pw}\t${random("last")}`,
  "a list of tokens": (pw) => `tokens:\n  - "x"\n  - "${pw}"\n`,
  "a TOML array": (pw) => `keys = [\n  "${pw}",\n]\n`,
  "a YAML anchor": () => ['a: 1\npassword: &pw "hunter22"\n', [], "hunter22"],
  "MySQL's address": () => ["DATABASE_URL=app:hunter22@tcp(db:3306)/app\nA=b", [], "hunter22"],
  "Oracle's address": () => ["jdbc:oracle:thin:scott/hunter22@db:1521/orcl", [], "hunter22"],
  "libpq with punctuation": (pw) => [`host=db password=a1&${pw};x sslmode=require`, [], `a1&${pw};x`],
  "Redis's connection string": (pw) => [`cache:6380,password=a1&${pw},ssl=True`, [], `a1&${pw}`],
  "PHP's define": (pw) => `<?php\ndefine('DB_PASSWORD', '${pw}');\n`,
  "a kubeconfig inside other JSON": (pw) =>
    json({ db: { user: pw }, web: {}, kube: { kind: "Config", clusters: [] } }),
  "a token in a public URL": (pw) =>
    json({ type: "service_account", token_uri: `https://example.com/t?key=${pw}` }),
  "a key beside a client's certificate": (pw) => {
    const data = base64(
      `${pem("CERTIFICATE", 8)}-----BEGIN PRIVATE KEY-----\n${pw}\n-----END PRIVATE KEY-----`,
    );
    return [kubeconfig("x", data), [], data];
  },
  "comments, and settings that only speak of secrets": (pw) => [
    `# The token used by CI\nTOKEN_ISSUER=acme\nTOKEN_EXPIRES_IN=3600\nSESSION_DRIVER=database\nAUTH_DOMAIN=example.com\nCACHE=/usr/local/bin\nTOKEN=${pw}\n`,
    ["unused gcr.io/acme/web 3600 database example.com /usr/local/bin"],
  ],
  "an id and its secret": (pw) => `ci-bot:${pw}`,
};

export const CORPUS = Object.entries(FORMATS).map(([name, make]) => {
  const password = random(name);
  const [secret, readable = [], hidden = password] = [make(password)].flat();
  return { name, secret, readable, hidden };
});
