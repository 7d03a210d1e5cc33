// What the pipeline loads, in one piece, for a job that needs Vault.
export { VaultAccess } from "./access";
export { VaultClient } from "./client";
export { vaultConnection } from "./connection";
export { readVaultText } from "./document";
export { asMissingGrant, hasOwnGrant, RUN_SETUP } from "./grant";
export { DEFAULT_LEASE, extendForJob } from "./leases";
export { HostFault, revoke } from "./login";
export { runKey } from "./run-key";
export { kvMountOf, VaultStore } from "./store";
