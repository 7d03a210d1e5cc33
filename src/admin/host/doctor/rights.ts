import { Fault } from "../../../base/fault";
import { dig, digList, isFields } from "../../../base/json";
import { insertsOf } from "../../../secrets/path";
import { expectOk, type Session } from "../../../stores/vault/client";

// What a token may do, found out without doing it. Vault's default policy lets a token ask both questions.

const forbidden = (what: string): Fault => new Fault("secret-forbidden", `Vault forbids this job to ${what}`);

export async function expectRights(session: Session, path: string, needed: string[]): Promise<void> {
  const answer = await session("POST", "sys/capabilities-self", { paths: [path] });
  const { body } = expectOk(answer, `ask what the job may do with ${path}`, "secret-forbidden");
  const rights = digList(body, "data", path);
  const lacking = needed.filter((right) => !rights.includes(right) && !rights.includes("root"));
  if (lacking.length > 0) throw forbidden(`${lacking.join(" and ")} ${path}`);
}

/** A rule's grant names the fields of its POST, and the values of those that hold no fact. */
export async function expectFields(
  session: Session,
  path: string,
  post: Record<string, string[]>,
): Promise<void> {
  const { body } = await session("GET", "sys/internal/ui/resultant-acl");
  const grant = dig(body, "data", "exact_paths", path);
  const allowed = dig(grant, "allowed_parameters");
  const isAllowed = ([field, values]: [string, string[]]): boolean => {
    if (!isFields(allowed) || "*" in allowed) return true;
    const listed = digList(allowed, field.toLowerCase()).map(String);
    const isOpen = listed.length === 0 || listed.some((value) => value.includes("*"));
    const hasFact = insertsOf(values.join()).length > 0;
    return field.toLowerCase() in allowed && (isOpen || (!hasFact && listed.includes(values.join(","))));
  };
  const [refused] = Object.entries(post).find((field) => !isAllowed(field)) ?? [];
  if (refused) throw forbidden(`send that ${refused} to ${path}`);
  const sent = Object.keys(post).map((field) => field.toLowerCase());
  const missing = digList(grant, "required_parameters").find(
    (field) => !sent.includes(String(field).toLowerCase()),
  );
  if (missing) throw forbidden(`leave ${String(missing)} out of its request to ${path}`);
}
