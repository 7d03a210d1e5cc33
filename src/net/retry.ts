import type { Deadline } from "../base/deadline";
import { NetworkFault } from "./http";
import type { Response } from "./messages";

export interface RetryOptions {
  /** How many servers the attempts take turns on. */
  servers?: number;
  maxRetries?: number;
  /** Whether an answer is worth asking for again. */
  passing?: (response: Response) => boolean;
  /** Whether an answer says that this server will not serve, so that only another is worth asking. */
  elsewhere?: (response: Response) => boolean;
}

/**
 * 412 is a Vault standby that lags, and 429 a rate limit. Of a server's errors, only 501 (not implemented)
 * lasts.
 */
export const passingStatus = ({ status }: Pick<Response, "status">): boolean =>
  status === 412 || status === 429 || (status >= 500 && status !== 501);

/**
 * Repeats an attempt while its failure may pass and time remains, then gives the last answer or fault, so
 * that the message names the cause and not the deadline. Where nothing listens at all it gives up quickly.
 */
export async function retry(
  attempt: () => Promise<Response>,
  deadline: Deadline,
  options: RetryOptions = {},
): Promise<Response> {
  const { servers = 1, maxRetries = Infinity, passing = passingStatus, elsewhere } = options;
  let absent = 0;
  let answered: Response | undefined;
  for (let tries = 1; ; tries++) {
    const result = await attempt().catch((error: unknown) => {
      if (error instanceof NetworkFault && (error.passing || servers > 1)) return error;
      throw error;
    });
    const failed = result instanceof NetworkFault;
    const declined = !failed && elsewhere?.(result) === true;
    if (!failed && !declined && !passing(result)) return result;
    if (!failed) answered = declined ? (answered ?? result) : result;
    if (failed ? result.absent || !result.passing : declined) absent++;

    // Jitter keeps a fleet that failed together from coming back together.
    const backoff = Math.min(100 * 2 ** (tries / servers - 1), 1500) * (0.5 + Math.random() / 2);
    const asked = failed ? 0 : Number(result.headers["retry-after"]) * 1000 || 0;
    const wait = tries % servers === 0 ? backoff + asked : 0;
    const nobodyThere = absent === tries && tries >= 2 * servers;
    if (nobodyThere || tries >= Math.max(maxRetries + 1, servers) || wait + 150 > deadline.remaining()) {
      // What a server said tells more than another server's silence.
      if (answered) return answered;
      throw result;
    }
    await deadline.sleep(wait);
  }
}
