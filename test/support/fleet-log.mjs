// Audit lines of a made-up fleet, in the shape that the hook writes.
export const HOUR = 3_600_000;
export const START = Date.parse("2027-01-04T00:00:00Z");

export const GOT_SECRET = {
  secrets: ["NPM_TOKEN"],
  sources: { NPM_TOKEN: { store: "vault", path: "secret/repos/acme/payments-gateway/npm-publishing" } },
  timings: { policy: 14, secrets: 96, total: 171 },
};
export const fault = (code, reason, more) => ({ level: 40, verdict: "deny", code, reason, ...more });
export const LOGIN = fault("login", "cannot log in to Vault: Vault does not have this runner's public key");
export const REFUSED = fault("no-rule", "no rule allows it", {
  rule: undefined,
  details: ['closest rule "release-builds" needs ref refs/heads/main or refs/tags/v* (it is refs/heads/dev)'],
});

/** An admission without secrets, that many hours after the start. */
export const lineAt = (hours, host, more) => ({
  ...{ level: 30, time: new Date(START + hours * HOUR).toISOString(), version: 1, host },
  ...{
    jobguard: "0.3.0",
    policy: "v1:5d41b0c7e2a98f36",
    mode: "enforce",
    verdict: "allow",
    pool: "builders",
  },
  ...{ rule: "release-builds", reason: 'rule "release-builds" allows it', secrets: [] },
  job: { origin: "internal", repository: "acme/payments-gateway", run_id: "9001", runner: `${host}-a` },
  timings: { policy: 14, total: 68 },
  ...more,
});

export const asLog = (lines) => lines.map((line) => `${JSON.stringify(line)}\n`).join("");

/** Two weeks of 30 hosts. Number 17 has failed its logins for five days, while its other jobs ran. */
export function fleetLines() {
  const lines = [];
  for (let number = 1; number <= 30; number++) {
    const isCloud = number > 24;
    const host = isCloud
      ? `ip-10-42-7-${100 + number}.eu-central-1.compute.internal`
      : `ci-linux-x64-${number}`;
    const own = {
      ...(isCloud && { pool: "deploy-production", policy: "v1:c09e77a1f4b3d258" }),
      ...(number === 4 && { jobguard: undefined, policy: undefined }),
      ...(number === 9 && { policy: "v1:e81f02d6a47c3b90" }),
    };
    for (
      let job = 0, hours = number / 20;
      hours < 14 * 24;
      job++, hours += Math.floor(hours / 24) % 7 > 4 ? 7 : 2
    ) {
      let kind = (job + number) % 11 === 0 ? REFUSED : job % 3 === 0 ? GOT_SECRET : {};
      if (kind === GOT_SECRET && number === 17 && hours > 8 * 24) kind = LOGIN;
      else if (kind === GOT_SECRET && hours > 58 && hours < 62)
        kind = fault("network", "cannot reach https://vault.platform.example.com:8200: ECONNREFUSED");
      else if (number === 27 && hours > 13 * 24)
        kind = fault("policy", "the policy has 1 error", { rule: undefined, policy: null });
      lines.push(lineAt(hours, host, { ...own, ...kind }));
    }
  }
  return lines;
}
