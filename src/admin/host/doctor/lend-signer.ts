import { chownSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { User } from "../../../base/users";
import { systemctl } from "../../../single-use/service";
import type { Setup } from "../../../single-use/setup";
import { offerSigner } from "../../../single-use/signer";

/** Has root sign for the trial as it does for a hook. The waiting runner's own socket is for the next job. */
export function lendSigner(setup: Setup, to: User): { path: string; withdraw(): void } {
  const folder = mkdtempSync("/run/jobguard-doctor-");
  const path = join(folder, "signer");
  const unit = offerSigner(setup, path, "jobguard-doctor-signer-");
  chownSync(folder, to.uid, to.gid);
  return {
    path,
    withdraw: () => {
      rmSync(folder, { recursive: true });
      systemctl("stop", unit);
    },
  };
}
