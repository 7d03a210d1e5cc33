import { setImmediate } from "node:timers/promises";
import { Link } from "../net/link";
import { vaultConnection } from "../stores/vault/connection";
import type { Run } from "./run";

/**
 * Starts the TLS handshake with Vault, so that its round trips pass while the rest of the guard loads and checks
 * the job. Nothing is sent on the connection before the job is admitted.
 */
export async function connectEarly(run: Run): Promise<void> {
  try {
    const { opened } = run;
    opened.connection = opened.vault?.client.connection ?? vaultConnection(run.settings, run.env);
    const [first] = opened.connection.addresses;
    if (/^https:/i.test(first)) {
      const link = Link.to({ url: new URL(first) }, opened.connection.route);
      // The login's round trip comes next, and is time enough to load the audit log's library.
      if (run.settings.audit)
        void link.opened.then(() => setTimeout(() => void import("../report/audit"), 1));
    }
  } catch {
    // The first request reports it, if the job gets that far.
  }
  // One turn of the event loop starts the connection, and on a near link the next starts the handshake.
  await setImmediate();
  await setImmediate();
}
