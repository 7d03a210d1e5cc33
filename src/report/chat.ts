import { randomUUID } from "node:crypto";
import { Deadline } from "../base/deadline";
import { causeOf, Fault } from "../base/fault";
import { digText, parseJson, type Fields } from "../base/json";
import { inertJson } from "../base/text";
import { send } from "../net/http";
import type { Route } from "../net/messages";
import { describeAnswer, secretPartsOf } from "../net/quote";
import { retry } from "../net/retry";
import type { ChatSettings, Value } from "../policy/schema/settings";
import {
  discordMessage,
  markdownMessage,
  slackMessage,
  teamsMessage,
  webhookMessage,
  type Notice,
} from "./chat-format";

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

function messageFor({ settings, thread }: Channel, notice: Notice): Fields {
  if (settings.slack) return slackMessage(notice);
  if (settings.teams) return teamsMessage(notice);
  if (settings.discord) return discordMessage(notice);
  if (settings.webhook) return webhookMessage(notice);
  return {
    channel_id: settings.channel,
    root_id: thread,
    pending_post_id: randomUUID(),
    message: markdownMessage(notice, 3000),
  };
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
    const { mattermost, slack, teams, discord, webhook, token } = channel.settings;
    const address = mattermost
      ? `${mattermost.replace(/\/+$/, "")}/api/v4/posts`
      : await this.resolve(slack ?? teams ?? discord ?? webhook ?? "", deadline);
    if (!URL.canParse(address)) throw new Fault("policy", "its address is not a URL");
    const url = new URL(address);
    const bearer = token && (await this.resolve(token, deadline));
    const headers = {
      "content-type": "application/json",
      ...(bearer && { authorization: `Bearer ${bearer}` }),
    };
    const request = {
      url,
      method: "POST",
      headers,
      body: inertJson(JSON.stringify(messageFor(channel, notice))),
    };
    const response = await retry(() => send(request, this.route, deadline), deadline, {
      maxRetries: 2,
    });
    if (response.status < 200 || response.status > 299) {
      const confidential = [bearer, ...(mattermost ? [] : secretPartsOf(url))];
      throw new Fault("network", `${url.origin} ${describeAnswer(response, confidential)}`);
    }
    channel.thread ??= digText(parseJson(response.text), "id");
  }
}
