import { connect, type Socket } from "node:net";
import { createInterface } from "node:readline";
import type { Deadline } from "../../../base/deadline";
import type { FaultCode } from "../../../base/fault";
import { parseJson } from "../../../base/json";
import { HostFault } from "../login";
import type { Signer } from "./signer";

// The hook's side of src/single-use/signer.ts. Each line on the socket is JSON, and gets one answer, in order. The end
// of the hook's lines gets the last.

export interface SignRequest {
  input: string;
  version?: number;
  /** Milliseconds. */
  within: number;
}

export interface SignAnswer {
  signature?: string;
  fault?: { code: FaultCode; message: string; hint?: string };
  /** In the last answer: why the host's token may still be alive. */
  left?: string;
}

const LONGEST_WAIT = 60_000;
/** Root gives up this much sooner, so that the job is told the cause and not the deadline. */
const MARGIN = 300;

const NOT_FROM_ENV = "Root logs in for this runner, and takes variables from its unit but not from .env.";

const NO_ANSWER: SignAnswer = {
  left: "root, which holds it, did not answer",
  fault: {
    code: "key",
    message: "root, which logs in for this single-use runner, did not answer",
    hint: "`journalctl -u 'jobguard-*-signer-*'` has the cause, which may be that its socket was restarted.",
  },
};

export class RootSigner implements Signer {
  private readonly socket: Socket;
  private readonly waiting: ((answer: SignAnswer) => void)[] = [];

  /** Node connects before this returns, so the path can then be removed. */
  constructor(path: string) {
    this.socket = connect(path);
    createInterface({ input: this.socket })
      .on("line", (line) => this.waiting.shift()?.((parseJson(line) as SignAnswer | undefined) ?? NO_ANSWER))
      .on("error", () => undefined);
    this.socket
      .on("error", () => undefined)
      .on("close", () => this.waiting.splice(0).forEach((answer) => answer(NO_ANSWER)));
  }

  async sign(input: string, version: number | undefined, deadline: Deadline): Promise<string> {
    const within = Math.round(Math.min(deadline.remaining() - MARGIN, LONGEST_WAIT));
    const request: SignRequest = { input, version, within };
    const { signature = "", fault } = await deadline.race(
      this.answerTo(() => this.socket.write(`${JSON.stringify(request)}\n`)),
    );
    if (!fault) return signature;
    const hints = [fault.hint, ["policy", "network"].includes(fault.code) && NOT_FROM_ENV];
    throw new HostFault(fault.code, fault.message, hints.filter(Boolean).join(" ") || undefined);
  }

  close(deadline: Deadline): Promise<string | undefined> {
    return deadline.race(this.answerTo(() => this.socket.end())).then(
      ({ left }) => left,
      () => "root has not revoked it yet",
    );
  }

  private answerTo(send: () => void): Promise<SignAnswer> {
    if (this.socket.destroyed || this.socket.writableEnded) return Promise.resolve(NO_ANSWER);
    send();
    return new Promise((resolve) => this.waiting.push(resolve));
  }
}
