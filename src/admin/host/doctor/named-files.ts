import { existsSync, statSync } from "node:fs";
import { dirname, isAbsolute, resolve } from "node:path";
import { causeOf } from "../../../base/fault";
import { shellQuote } from "../../../base/text";
import type { User } from "../../../base/users";
import { credentialFiles, credentialOnDisk, credentialPath } from "../../../identity/credential";
import { keyId, parseRunnerKey } from "../../../identity/runner-key";
import type { Settings } from "../../../policy/policy";
import { methodOf } from "../../../stores/vault/applicant";
import { canUse } from "../../../system/access";
import { under } from "../../../system/files";
import { jobsCredentials } from "../../policy/load";
import { auditLogOf } from "./disks";
import type { Finding } from "./finding";
import { onFile, openUp } from "./fixes";
import { topOf, type Patient } from "./patient";

// The files that the policy names.

const KEY_DAYS = 180;

/** Another runner may need the file, and the command would take it from that one. */
function unlessAnothers(user: User, path: string, command: string): string {
  const uid = statSync(path, { throwIfNoEntry: false })?.uid;
  return uid && uid !== user.uid
    ? `If another runner uses ${path}, give this one a policy, key and log of its own with \`jobguard init --policy\`. Otherwise run: ${command}`
    : command;
}

/** Those but the key and the audit log. On a single-use runner it is root that reads the credentials. */
export function checkNamedFiles(patient: Patient, settings: Settings): Finding[] {
  const { user, root, singleUse } = patient;
  const { vault, audit, gitlab, folder } = settings;
  const credentials = credentialFiles(settings).filter(
    (file) => resolve(folder, file) !== credentialPath(settings),
  );
  return [...credentials, vault?.ca_cert, vault?.client_cert, audit?.ca_cert, gitlab?.ca_cert].flatMap(
    (file): Finding[] => {
      if (!file) return [];
      const [path, isSecret] = [
        isAbsolute(file) ? under(root, file) : resolve(folder, file),
        credentials.includes(file),
      ];
      if (!existsSync(path))
        return [
          {
            check: "files",
            message: `the policy names ${path}, which does not exist`,
            fix: "Create it, or correct the policy.",
          },
        ];
      if (!user || (singleUse && isSecret) || canUse(user, path, topOf(patient), "read")) return [];
      const command = isSecret
        ? `chown ${shellQuote(user.name)} ${shellQuote(path)} && chmod u+r ${shellQuote(path)}`
        : `chmod a+r ${shellQuote(path)}`;
      return [
        {
          check: "files",
          message: `the runner's user cannot read ${path}`,
          fix: openUp(user, path, patient, command),
        },
      ];
    },
  );
}

export function checkAuditLog(patient: Patient, settings: Settings): Finding[] {
  const path = auditLogOf(patient.root, settings);
  if (!path || !patient.user) return [];
  // On a single-use runner it is root that writes the log.
  if (patient.singleUse)
    return existsSync(dirname(path))
      ? [{ check: "audit", message: `root adds each job's line to ${path}` }]
      : [
          {
            check: "audit",
            message: `${dirname(path)} does not exist`,
            fix: `mkdir -p ${shellQuote(dirname(path))}`,
          },
        ];
  if (canUse(patient.user, existsSync(path) ? path : dirname(path), topOf(patient), "write"))
    return [{ check: "audit", message: `${path} can be written` }];
  return [
    {
      check: "audit",
      message: `the runner's user cannot write ${path}, which refuses every job`,
      fix: unlessAnothers(
        patient.user,
        path,
        openUp(
          patient.user,
          path,
          patient,
          `mkdir -p ${shellQuote(dirname(path))} && touch ${shellQuote(path)} && chown -h ${shellQuote(patient.user.name)} ${shellQuote(path)} && chmod u+w ${shellQuote(path)}`,
        ),
      ),
    },
  ];
}

export function checkKey(patient: Patient, settings: Settings): Finding[] {
  const path = credentialPath(settings);
  const { host, consume_key } = settings.vault?.auth ?? {};
  const method = host?.method ?? methodOf(settings);
  // Kubernetes chooses the mode of a token that it mounts.
  if (!path || (method === "kubernetes" && !(host && consume_key))) return [];
  const check = "key";
  let id: string;
  try {
    const text =
      credentialOnDisk({ ...settings, copies: existsSync(path) ? jobsCredentials(settings) : undefined })() ??
      "";
    id = method === "runner-key" ? `key ${keyId(parseRunnerKey(text).key)}` : "there";
  } catch (error) {
    return [
      {
        check,
        message: causeOf(error),
        fix:
          method === "runner-key"
            ? `jobguard keygen ${patient.user && !patient.singleUse ? `--user ${shellQuote(patient.user.name)} ` : ""}${shellQuote(path)} && jobguard vault setup`
            : `Put the credential in ${path}.`,
      },
    ];
  }
  // On a single-use runner the hook reads and consumes a copy.
  const user = patient.singleUse ? undefined : patient.user;
  const { mode, mtimeMs } = statSync(path);
  const days = Math.floor((Date.now() - mtimeMs) / 86_400_000);
  const found = (wrong: unknown, message: string, fix: string): Finding[] =>
    wrong ? [{ check, message: `${path} ${message}`, fix }] : [];
  const findings = [
    ...found(
      mode & 0o077 && process.platform !== "win32",
      `has mode ${(mode & 0o777).toString(8)}`,
      onFile(patient, path, `chmod 600 ${shellQuote(path)}`),
    ),
    ...found(
      days > KEY_DAYS,
      `is ${days} days old`,
      host ? "Give the host a new one." : "Rotate it: see docs/vault.md.",
    ),
    ...found(
      user && !canUse(user, path, topOf(patient), "read"),
      "cannot be read by the runner's user",
      user
        ? unlessAnothers(
            user,
            path,
            openUp(user, path, patient, `chown ${shellQuote(user.name)} ${shellQuote(path)}`),
          )
        : "",
    ),
    ...found(
      user && consume_key && !canUse(user, dirname(path), topOf(patient), "write"),
      "cannot be deleted by the runner's user, which consume_key needs",
      "Move it to a folder of that user's.",
    ),
  ];
  return findings.length > 0 ? findings : [{ check, message: `${path} is ${id}, ${days} days old` }];
}
