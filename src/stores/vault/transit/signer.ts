import type { Deadline } from "../../../base/deadline";

export interface Signer {
  /** Gives `vault:vN:SIGNATURE`, made with that version of the pool's key, or else with the latest. */
  sign(input: string, version: number | undefined, deadline: Deadline): Promise<string>;
  /** Ends the host's token. Gives the reason if that may still be alive. */
  close(deadline: Deadline): Promise<string | undefined>;
}
