import { randomUUID } from "node:crypto";
import { Deadline } from "../deadline";
import { causeOf, Fault } from "../fault";
import { digText, parseJson, type Fields } from "../json";
import { send, type Route } from "../net/http";
import { retry } from "../net/retry";
import type { ChatSettings, Value } from "../policy/schema/settings";
import { mattermostMessage, slackMessage, webhookMessage, type Notice } from "./chat-format";

/** How long a message may try while the job waits for something else. `flush` cuts that short. */
const PATIENCE = 10_000;

export type Resolve = (value: Value, deadline: Deadline) => Promise<string>;

interface Channel {
  settings: ChatSettings;
  /** Settles when all earlier messages have, so that a thread keeps its order. */
  queue: Promise<void>;
  thread?: string;
  asked?: boolean;
}

/** One job's messages. Nothing here throws or makes its caller wait, but `flush`. */
export class Chat {
  private readonly channels: Channel[];
  private readonly failures = new Set<string>();

  constructor(
    settings: ChatSettings[],
    private readonly route: Route,
    private readonly resolve: Resolve,
  ) {
    this.channels = settings.map((each) => ({ settings: each, queue: Promise.resolve() }));
  }

  post(notice: Notice): void {
    for (const channel of this.channels) {
      // Whoever was asked to approve also hears how it ended.
      if (!channel.asked && !(channel.settings.on ?? ["refusal", "approval"]).includes(notice.event))
        continue;
      channel.asked ||= notice.event === "approval";
      channel.queue = channel.queue
        .then(() => this.deliver(channel, notice, new Deadline(PATIENCE)))
        .catch((error: unknown) => void this.failures.add(causeOf(error)));
    }
  }

  /** Waits for what is under way, and gives the reasons for what did not arrive. */
  async flush(deadline: Deadline): Promise<string[]> {
    await deadline
      .race(Promise.all(this.channels.map(({ queue }) => queue)))
      .catch(() => this.failures.add("it did not answer in time"));
    return [...this.failures];
  }

  private async deliver(channel: Channel, notice: Notice, deadline: Deadline): Promise<void> {
    const { mattermost, slack, webhook, token, channel: channel_id } = channel.settings;
    const address = mattermost
      ? `${mattermost.replace(/\/+$/, "")}/api/v4/posts`
      : await this.resolve(slack ?? webhook ?? "", deadline);
    if (!URL.canParse(address)) throw new Fault("policy", "its address is not a URL");
    const message: Fields = mattermost
      ? {
          channel_id,
          root_id: channel.thread,
          pending_post_id: randomUUID(),
          message: mattermostMessage(notice),
        }
      : (slack ? slackMessage : webhookMessage)(notice);
    const headers = {
      "content-type": "application/json",
      ...(token && { authorization: `Bearer ${await this.resolve(token, deadline)}` }),
    };
    const request = { url: new URL(address), method: "POST", headers, body: JSON.stringify(message) };
    const { status, text } = await retry(() => send(request, this.route, deadline), deadline, {
      maxRetries: 2,
    });
    if (status < 200 || status > 299) throw new Fault("network", `${request.url.origin} answered ${status}`);
    channel.thread ??= digText(parseJson(text), "id");
  }
}
