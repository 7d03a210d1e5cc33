import type { Deadline } from "../../../base/deadline";
import { Fault } from "../../../base/fault";
import { jwtPayload } from "../../../identity/jwt";
import type { Applicant } from "../applicant";
import type { VaultClient } from "../client";
import { audiencesOf, authMount, HostFault, loginAt, type Identity, type Token } from "../login";
import { POOL_FIXES, type Fixes } from "../login-fixes";
import { MOST_BEHIND } from "../signing-key";
import { HostSigner } from "./host-signer";
import type { Signer } from "./signer";

const UNTRUSTED = /no known key/;
const FIXES: Fixes = [
  [UNTRUSTED, "The login mount does not trust the pool's Transit key. Run `jobguard vault setup`."],
  ...POOL_FIXES,
];

/** Captures the key's version and the JWT's third part. */
const SIGNATURE = /^vault:v(\d+):([\w-]+)$/;
/** Only a key that keeps moving on takes more than three. */
const MOST_ROUNDS = 20;

const encoded = (part: object): string => Buffer.from(JSON.stringify(part)).toString("base64url");

/** Logs in with the JWT that a runner key would sign, but has Vault's Transit engine sign it. */
export class TransitLogin {
  private readonly signer: Signer;

  constructor(
    private readonly client: VaultClient,
    private readonly identity: Identity,
  ) {
    const { settings, env, rootSigner } = identity;
    this.signer = rootSigner ?? new HostSigner({ client, settings, env });
  }

  /**
   * A rotation first gives the key a new version, and then has the mount trust that in place of the old one. It can
   * stop between the two, or take either step between two attempts here. So the latest version and an earlier one
   * take turns, until the key has stood still for a whole round.
   */
  async logIn(applicant: Applicant, deadline: Deadline): Promise<Token> {
    let [known, behind] = [0, 0];
    for (let round = 1; ; round++) {
      const latest = await this.attempt(applicant, undefined, deadline);
      if ("value" in latest) return latest;
      behind = latest.version === known ? behind + 1 : 1;
      known = latest.version;
      if (behind > Math.min(MOST_BEHIND, known) || round === MOST_ROUNDS) throw latest.refusal;
      const earlier = known > behind && (await this.attempt(applicant, known - behind, deadline));
      if (earlier && "value" in earlier) return earlier;
    }
  }

  async close(deadline: Deadline): Promise<string | undefined> {
    const reason = await this.signer.close(deadline);
    return reason && `it is the host's own, and ${reason}`;
  }

  private async attempt(
    { role, claims }: Applicant,
    wanted: number | undefined,
    deadline: Deadline,
  ): Promise<Token | { version: number; refusal: Fault }> {
    const { settings, env } = this.identity;
    const path = `auth/${authMount(settings)}/login`;
    const payload = jwtPayload(claims, audiencesOf(settings, env)[0], new Date());
    const input = `${encoded({ alg: "ES256", typ: "JWT" })}.${encoded(payload)}`;
    let version = wanted ?? 0;
    try {
      const [, number, signature] = SIGNATURE.exec(await this.signer.sign(input, wanted, deadline)) ?? [];
      if (!signature) throw new HostFault("login", "Transit's signature is not one for a JWT");
      version = Number(number);
      return await loginAt(this.client, path, { role, jwt: `${input}.${signature}` }, deadline, FIXES);
    } catch (error) {
      if (!(error instanceof Fault)) throw error;
      // An admin can forbid the key's earlier versions to sign.
      const mayPass =
        error instanceof HostFault ? wanted && /minimum/.test(error.message) : UNTRUSTED.test(error.message);
      if (mayPass) return { version, refusal: error };
      throw error;
    }
  }
}
