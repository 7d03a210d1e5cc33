import { expect, test } from "vitest";
import { maskForms } from "../../src/secrets/masks";
import { random } from "../support/corpus.mjs";

const masksOf = (text) => maskForms(Buffer.from(text), true);

test.each([
  "app/PW@db:1521/SHOP",
  "app/PW@//db.example.com/SHOP",
  "app/PW@SHOP",
  'sqlplus -s app/"PW"@(DESCRIPTION=(HOST=db))',
  "jdbc:oracle:thin:app/PW@db:1521:SHOP",
  "app:PW@account/db",
  "app:PW@db.example.com",
  "first.last@example.com:PW@account/db",
  "curl -su ci:PW https://example.com",
  "N=$(mysql -pPW);",
  "mysql -pPW&&ls",
  "mysql -pPW",
  "mysqldump -h db -u app -p'PW' shop",
  "-uapp -pPW",
  "sshpass -p PW ssh db",
  "docker login -u ci \\\n  -p PW registry.example.com",
  "sqlcmd -S db -U sa -P PW",
  "redis-cli -h cache -a PW",
  "ldapsearch -D cn=ci -w PW",
  "curl -u ci:PW https://example.com",
  "smbclient -U ci%PW //files/share",
  "keytool -list -storepass PW",
  "openssl pkcs12 -passin pass:PW",
  "CREATE USER app IDENTIFIED BY 'PW';",
])("the password in %j is masked alone, also inside a file", (form) => {
  for (const password of ["Summer2024", "k7#Qp-x2", random(form, 8)]) {
    const text = form.replace("PW", password);
    for (const secret of [text, JSON.stringify({ dsn: text }), `A=b\nDSN=${text}\n`])
      expect(masksOf(secret), secret).toContain(password);
    expect(masksOf(text).length).toBeLessThan(65);
  }
});

test.each([
  ["uses actions/checkout@v4", "checkout"],
  ["acme/setup-node@release/v1", "setup-node"],
  ["mailto:support@example.com", "support"],
  ["node:22-alpine@sha256:1234", "22-alpine"],
  ["docker run -p 8080:8080 -p9000:9000 -u 1000:100000 web", "8080:8080 9000:9000 100000"],
  ["mkdir -p /var/cache && find . -printf x -parallel", "/var/cache rintf arallel"],
  ["mysql -P 330600 -p database", "330600 database"],
  ["mysql -p$DB_PASSWORD", "$DB_PASSWORD"],
  ["mkdir -p build-output && az login", "build-output"],
  ["rsync -au backup:releases .", "releases"],
  ["production database", "production database"],
  ["deployer01 us-east-1", "deployer01 us-east-1"],
  ["kubernetes,postgres", "kubernetes postgres"],
  ["application/javascript", "javascript"],
  ["db.example.com:20270104", "db.example.com 20270104"],
])("%j leaves %j readable", (secret, ordinary) => {
  expect(masksOf(secret).filter((mask) => ordinary.includes(mask) && mask !== secret)).toEqual([]);
});

test.each([
  ["letters and digits", (word) => word, 10],
  ["lower case and digits", (word) => word.toLowerCase(), 60],
  [
    "hex",
    (word) =>
      Buffer.from(word)
        .map((byte) => "0123456789abcdef".charCodeAt(byte % 16))
        .toString(),
    10,
  ],
])("nearly each of two random words of eight %s is masked", (_, shape, most) => {
  const missed = Array.from({ length: 1000 }, (_, seed) => {
    const words = ["a", "b"].map((side) => shape(random(side + seed, 8)));
    const masks = masksOf(words.join(" :,"[seed % 3]));
    return words.filter((word) => !masks.includes(word));
  }).flat();
  expect(missed.length).toBeLessThan(most);
});
