import { createHash } from "node:crypto";
import type { CheckResult } from "../checks/check";
import { checkImages } from "../checks/image";
import { checkWindows, wallClock } from "../checks/window";
import { secondsOf, WEEKDAYS, type Otherwise, type Window } from "../policy/schema/checks";
import type { Check, Whitelist } from "./documents";

const DAY = 86_400;

export interface Subject {
  type: string;
  platform: string;
  job: string;
  image: string;
  script: string;
}

/** GitLab's script echoes each command in green. This captures the text in `\x1b[32;1m$ make\x1b[0;m`. */
const GITLAB_ECHOED_COMMAND = /x1b\[32;1m([^\n]+?)x1b\[0;m/g;

/** YouShallNotPass's hash, or nothing where the text has no pieces. It is weaker than jobguard's own. */
export function legacyHash(platform: string, script: string): string | undefined {
  const pieces =
    platform === "github"
      ? script
          .split("- ")
          .slice(1)
          .map((piece) => piece.trim().replaceAll("\t", "    "))
      : [...script.matchAll(GITLAB_ECHOED_COMMAND)].map(([, piece]) => piece);
  const text = pieces.join("");
  return text ? `sha256:${createHash("sha256").update(text).digest("base64url")}=` : undefined;
}

export function otherwiseOf({ name, options }: Check): Otherwise {
  if (name === "mfarequired") return "approve";
  return (options.abortOnFail ?? name === "datetimecheck") ? "deny" : options.mfaOnFail ? "approve" : "warn";
}

const clock = (seconds: number): string =>
  seconds >= DAY ? "24:00" : new Date(seconds * 1000).toISOString().slice(11, 19);

/** The check's days as a window names them. A day of the year is that of the given year. */
function daysOf({ scale = "daily", intervals = [0] }: Check["options"], year: number): string[] | undefined {
  const inYear = (day: number): string[] => {
    const date = new Date(Date.UTC(year, 0, day));
    return date.getUTCFullYear() === year ? [date.toISOString().slice(5, 10)] : [];
  };
  if (scale === "daily") return undefined;
  return intervals.flatMap((day) =>
    scale === "weekly"
      ? (WEEKDAYS[day] ?? [])
      : scale === "yearly"
        ? inYear(day)
        : day >= 1 && day <= 31
          ? String(day)
          : [],
  );
}

/** The part of the check's time that falls `later` days after one of its days, as a window on that day. */
export function windowOf(
  options: Check["options"],
  zone: string,
  year: number,
  later = 0,
): Window | undefined {
  const start = options.time ? secondsOf(options.time) : 0;
  const end = (options.time ? start + (options.tolerance ?? 300) + 1 : DAY) - later * DAY;
  return end > 0
    ? { days: daysOf(options, year), from: clock(later ? 0 : start), to: clock(end), zone }
    : undefined;
}

export const localZone = (): string => Intl.DateTimeFormat().resolvedOptions().timeZone;

function checkDateTime(options: Check["options"], now: Date): string[] {
  const wall = wallClock(now, localZone());
  for (let later = 0; ; later++) {
    const then = new Date(wall.getTime() - later * DAY * 1000);
    const window = windowOf(options, "UTC", then.getUTCFullYear(), later);
    if (!window) return ["this is not an allowed day and time"];
    if (checkWindows([window], then).length === 0) return [];
  }
}

function checkLegacyScript({ platform, script, job }: Subject, allowed: string[]): string[] {
  const hash = legacyHash(platform, script);
  if (!hash) return script.trim() ? ["the script has no part that can be hashed"] : [];
  return allowed.some((entry) => entry.split("@").at(-1) === hash) ? [] : [`unknown script ${job}@${hash}`];
}

export function runLegacyChecks(
  checks: Check[],
  whitelist: Whitelist,
  subject: Subject,
  now: Date,
): CheckResult[] {
  const applies = (type = "all"): boolean =>
    type === "all" || subject.type === "all" || subject.type === type;
  const findingsOf = ({ name, options }: Check): string[] | false => {
    if (name === "imagehash")
      return (
        applies("image") &&
        checkImages(whitelist.allowed_images, [subject.image || { unknown: "the job names none" }])
      );
    if (name === "scripthash")
      return applies("script") && checkLegacyScript(subject, whitelist.allowed_scripts);
    return name === "datetimecheck"
      ? checkDateTime(options, now)
      : applies(options.checkType) && ["approval is required"];
  };
  return checks.flatMap((check) => {
    const findings = findingsOf(check);
    return findings ? [{ check: check.name, findings, otherwise: otherwiseOf(check) }] : [];
  });
}
