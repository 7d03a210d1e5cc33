// With the `transit` login, the hook and `vault setup` have to agree on where the pool's signing key is.

/** The pool has an engine to itself. On a shared one, whoever may use `transit/sign/*` could sign for any rule. */
export const transitMount = (pool: string): string => `jobguard-${pool}-transit`;

export const SIGNING_KEY = "runner";

export const signPath = (pool: string): string => `${transitMount(pool)}/sign/${SIGNING_KEY}`;

/** The Vault policy that the admin gives to the hosts' role. */
export const signPolicy = (pool: string): string => `jobguard-${pool}-sign`;

/** After a rotation that stopped halfway, the mount trusts an earlier version. The hook looks this far back for it. */
export const MOST_BEHIND = 2;
