import { showDuration } from "../../base/duration";
import { digText, type Fields } from "../../base/json";
import { expectOk, type Session } from "./client";
import type { Token } from "./login";
import type { Lease } from "./store";

/** GitHub's own limit for a job that sets none. */
export const DEFAULT_LEASE = 6 * 3_600_000;

/**
 * No process stays behind to renew, so the token and its leases are extended once, for a whole job. Gives a
 * warning for each that Vault grants less.
 */
export async function extendForJob(
  session: Session,
  token: Token,
  leases: Lease[],
  length: number,
): Promise<string[]> {
  const increment = Math.ceil(length / 1000);
  const short = (what: string, seconds: number): string[] =>
    seconds > 0 && seconds < increment * 0.9
      ? [
          `${what} ends in ${showDuration(seconds * 1000)}, sooner than vault.lease asks. Raise its maximum TTL in Vault.`,
        ]
      : [];
  // Vault may say that a thing cannot be renewed, and then it keeps the time it has. Any other failure is doubt.
  const renew = async (path: string, fields: Fields): Promise<Fields> => {
    const answer = await session("POST", path, { ...fields, increment });
    return answer.status === 400 || answer.status === 403
      ? {}
      : expectOk(answer, "extend a lease for the job").body;
  };
  const extendToken = async (): Promise<string[]> => {
    const granted = digText(await renew("auth/token/renew-self", {}), "auth", "lease_duration");
    return short("The Vault token, with all its leases,", Number(granted ?? token.lifetime));
  };
  const extendLease = async ({ id, path, seconds, renewable }: Lease): Promise<string[]> => {
    const answer =
      renewable && seconds < increment ? await renew("sys/leases/renew", { lease_id: id }) : undefined;
    return short(`The lease of ${path}`, Number(digText(answer, "lease_duration") ?? seconds));
  };
  return (await Promise.all([token.owned ? extendToken() : [], ...leases.map(extendLease)])).flat();
}
