import type { Fields } from "../base/json";
import { inert, shorten } from "../base/text";
import type { Job } from "../job";
import type { CHAT_EVENTS } from "../policy/schema/settings";
import { layOut, type Detail } from "./outcome";

export interface Notice {
  event: (typeof CHAT_EVENTS)[number];
  /** Always jobguard's own words. */
  title: string;
  /** May hold outside text. */
  details: Detail[];
  /** Built from the policy and a code's name. */
  link?: string;
  job?: Job;
}

const body = ({ details }: Notice, length: number): string =>
  shorten(
    layOut("", details)
      .slice(1)
      .map((line) => inert(line).slice(2))
      .join("\n"),
    length,
  );

/** Markdown finds no mention and makes no link inside a code block, which only a longer fence can close. */
export function markdownMessage(notice: Notice, length: number): string {
  const text = body(notice, length).replace(/`{3,}/g, "``");
  return [`**${notice.title}**`, "```", text, "```", ...(notice.link ? [notice.link] : [])].join("\n");
}

const slackEscape = (text: string): string =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export function slackMessage(notice: Notice): Fields {
  const section = (text: Fields): Fields => ({ type: "section", text });
  const link = notice.link
    ? [
        section({
          type: "mrkdwn",
          verbatim: true,
          text: `<${slackEscape(notice.link)}|Open the code in Vault>`,
        }),
      ]
    : [];
  return {
    text: notice.title,
    unfurl_links: false,
    unfurl_media: false,
    blocks: [
      { type: "header", text: { type: "plain_text", text: notice.title } },
      section({ type: "plain_text", emoji: false, text: shorten(slackEscape(body(notice, 2900)), 3000) }),
      ...link,
    ],
  };
}

/** A text run is not read as Markdown, and a card mentions only those whom it lists apart from its text. */
export function teamsMessage(notice: Notice): Fields {
  const line = (text: string): Fields => ({
    type: "RichTextBlock",
    spacing: "None",
    inlines: [{ type: "TextRun", fontType: "Monospace", text }],
  });
  const content = {
    type: "AdaptiveCard",
    version: "1.4",
    body: [
      { type: "TextBlock", weight: "Bolder", wrap: true, text: notice.title },
      ...body(notice, 3000).split("\n").map(line),
    ],
    actions: notice.link
      ? [{ type: "Action.OpenUrl", title: "Open the code in Vault", url: notice.link }]
      : [],
  };
  return {
    type: "message",
    attachments: [{ contentType: "application/vnd.microsoft.card.adaptive", content }],
  };
}

const DISCORD_LENGTH = 2000;
const SUPPRESS_EMBEDS = 4;

/** Discord notifies even from inside a code block, unless the message allows no mentions. */
export function discordMessage(notice: Notice): Fields {
  const room = DISCORD_LENGTH - notice.title.length - (notice.link?.length ?? 0) - 20;
  return { content: markdownMessage(notice, room), allowed_mentions: { parse: [] }, flags: SUPPRESS_EMBEDS };
}

/** No `text` field: chat servers that imitate Slack would render one, mentions and all. */
export function webhookMessage({ event, title, details, link, job }: Notice): Fields {
  return { version: 1, event, title, details: details.map(([label, text]) => ({ label, text })), link, job };
}
