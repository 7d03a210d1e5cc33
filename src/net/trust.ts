import { readdirSync, readFileSync, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import tls from "node:tls";
import type { Env } from "../base/files";

// Node trusts only the roots that it was built with. An admin adds a company's CA to the system, where curl and
// the vault command find it, so jobguard looks in the same places.

const BUNDLES = [
  "/etc/ssl/certs/ca-certificates.crt", // Debian, Ubuntu, Alpine
  "/etc/pki/tls/certs/ca-bundle.crt", // Fedora, RHEL, Amazon Linux
  "/etc/ssl/ca-bundle.pem", // SUSE
  "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
  "/etc/ssl/cert.pem", // macOS
];
const FOLDERS = ["/etc/ssl/certs", "/etc/pki/tls/certs"];
const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

/** A root that cannot be read is not trusted, which is all that curl makes of it. */
function orNothing<T>(read: () => T[]): T[] {
  try {
    return read();
  } catch {
    return [];
  }
}

const certificatesIn = (file: string): string[] =>
  orNothing(() =>
    statSync(file, { throwIfNoEntry: false })?.isFile()
      ? (readFileSync(file, "latin1").match(CERTIFICATE) ?? [])
      : [],
  );

const filesIn = (folder: string): string[] =>
  orNothing(() => readdirSync(folder).map((name) => join(folder, name)));

/** The keychain of macOS and the store of Windows, which Node reads from 22.15 on. */
function platformStore(): string[] {
  const { getCACertificates } = tls as { getCACertificates?: (kind: string) => string[] };
  return process.platform === "linux" ? [] : orNothing(() => getCACertificates?.("system") ?? []);
}

const bundlesOf = (env: Env): string[] => (env.SSL_CERT_FILE ? [env.SSL_CERT_FILE] : BUNDLES);
const foldersOf = (env: Env): string[] => (env.SSL_CERT_DIR ? env.SSL_CERT_DIR.split(delimiter) : FOLDERS);

function systemFiles(env: Env, inFolder: (folder: string) => string[]): string[] {
  return [
    ...new Set([...bundlesOf(env), ...foldersOf(env).flatMap(inFolder), env.NODE_EXTRA_CA_CERTS ?? ""]),
  ];
}

/** Node's own roots and the system's, each once, since parsing one takes time. */
export function trustedRoots(env: Env): string[] {
  const all = [
    ...tls.rootCertificates,
    ...platformStore(),
    ...systemFiles(env, filesIn).flatMap(certificatesIn),
  ];
  return [...new Map(all.map((pem) => [pem.replace(/\s/g, ""), pem])).values()];
}

/** The public CAs that most servers use, among them those of GitHub, GitLab, the clouds and the chat services. */
const COMMON_CA =
  /ISRG Root|Amazon Root CA|DigiCert Global Root|GTS Root|USERTrust|Sectigo Public Server|GlobalSign Root|Go Daddy Root/;
const BEGIN = "-----BEGIN CERTIFICATE-----\n".length;
/** A certificate's first 48 bytes, which hold its length and serial number. */
const startOf = (pem: string): string => pem.slice(BEGIN, BEGIN + 64);
/** The issuer's name comes soon after those. */
const issuerIn = (pem: string): string =>
  Buffer.from(pem.slice(BEGIN, BEGIN + 300), "base64").toString("latin1");

const FEW = 20;

/** An admin's roots are added at one end of a bundle. Its middle is the public ones. */
const endsOf = (bundle: string[]): string[] => [...bundle.slice(0, FEW), ...bundle.slice(FEW).slice(-FEW)];

/** A folder with many entries is the system's index of its bundle, made of links. An admin's own are files. */
function ownFilesIn(folder: string): string[] {
  const entries = orNothing(() => readdirSync(folder, { withFileTypes: true }));
  return entries
    .filter((entry) => entries.length <= FEW || entry.isFile())
    .map(({ name }) => join(folder, name));
}

/**
 * A guess at which of the trusted roots a server needs: the common public ones, and those that an admin seems to have added
 * to the system. It only leaves roots out, so a wrong guess costs time and changes no verdict.
 */
export function likelyRoots(env: Env): string[] {
  const inFiles = systemFiles(env, ownFilesIn).flatMap((file) => endsOf(certificatesIn(file)));
  const own = new Map([...platformStore(), ...inFiles].map((pem) => [startOf(pem), pem]));
  for (const pem of tls.rootCertificates) own.delete(startOf(pem));
  return [...own.values(), ...tls.rootCertificates.filter((pem) => COMMON_CA.test(issuerIn(pem)))];
}
