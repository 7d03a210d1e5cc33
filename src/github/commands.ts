import { writeAll } from "../base/files";
import { inert } from "../base/text";
import type { Level } from "../platform";

// The runner scans each stream on its own, so masks and messages share one to keep their order.
const STDOUT = 1;

const escapeData = (text: string): string =>
  text.replaceAll("%", "%25").replaceAll("\r", "%0D").replaceAll("\n", "%0A");
const escapeProperty = (text: string): string =>
  escapeData(text).replaceAll(":", "%3A").replaceAll(",", "%2C");

/**
 * The runner takes a combining mark for part of the colon before it. It then sees no command, and prints the line,
 * with any secret in it. A line break keeps the two apart, and the runner masks each line of a value by itself.
 */
const dataOf = (text: string): string => escapeData(/^[^ -~\r\n]/.test(text) ? `\n${text}` : text);

export function formatMessage(
  level: Level,
  lines: string[],
  properties: Record<string, string | number> = { title: "jobguard" },
): string {
  const text = lines.map(inert).join("\n");
  const named = Object.entries(properties).map(
    ([name, value]) => `${name}=${escapeProperty(inert(String(value)))}`,
  );
  return level === "info" ? `${text}\n` : `::${level} ${named.join(",")}::${dataOf(text)}\n`;
}

export const formatMasks = (masks: string[]): string =>
  masks.map((mask) => `::add-mask::${dataOf(mask)}\n`).join("");

export const log = (level: Level, lines: string[]): void => writeAll(STDOUT, formatMessage(level, lines));
export const addMasks = (masks: string[]): void => writeAll(STDOUT, formatMasks(masks));
