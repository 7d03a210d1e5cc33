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
  orNothing(() => (statSync(file).isFile() ? (readFileSync(file, "latin1").match(CERTIFICATE) ?? []) : []));

const filesIn = (folder: string): string[] =>
  orNothing(() => readdirSync(folder).map((name) => join(folder, name)));

/** The keychain of macOS and the store of Windows, which Node reads from 22.15 on. */
function platformStore(): string[] {
  const { getCACertificates } = tls as { getCACertificates?: (kind: string) => string[] };
  return process.platform === "linux" ? [] : orNothing(() => getCACertificates?.("system") ?? []);
}

/** Node's own roots and the system's, each once, since parsing one takes time. */
export function trustedRoots(env: Env): string[] {
  const bundles = env.SSL_CERT_FILE ? [env.SSL_CERT_FILE] : BUNDLES;
  const folders = env.SSL_CERT_DIR ? env.SSL_CERT_DIR.split(delimiter) : FOLDERS;
  const files = [...bundles, ...folders.flatMap(filesIn), env.NODE_EXTRA_CA_CERTS ?? ""];
  const all = [...tls.rootCertificates, ...platformStore(), ...[...new Set(files)].flatMap(certificatesIn)];
  return [...new Map(all.map((pem) => [pem.replace(/\s/g, ""), pem])).values()];
}
