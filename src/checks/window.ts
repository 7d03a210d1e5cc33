import { ValueFault } from "../policy/problem";
import { secondsOf, WEEKDAYS, type Window } from "../policy/schema/checks";

const DAY = 86_400_000;

/** What a wall clock in the zone shows, held in a date's UTC fields. Clock changes need no other care. */
export function wallClock(now: Date, zone: string): Date {
  const numeric = {
    year: "numeric",
    month: "numeric",
    day: "numeric",
    hour: "numeric",
    minute: "numeric",
    second: "numeric",
  } as const;
  let parts: Intl.DateTimeFormatPart[];
  try {
    parts = new Intl.DateTimeFormat("en-US", { ...numeric, hourCycle: "h23", timeZone: zone }).formatToParts(
      now,
    );
  } catch {
    throw new ValueFault(
      "a window's zone is not a time zone",
      `${zone} is not a time zone. Write a name such as Europe/Zurich or UTC`,
    );
  }
  const part = (type: string): number => Number(parts.find((each) => each.type === type)?.value);
  return new Date(
    Date.UTC(part("year"), part("month") - 1, part("day"), part("hour"), part("minute"), part("second")),
  );
}

function isListed(days: string[] | undefined, date: Date): boolean {
  const last = new Date(date.getTime() + DAY).getUTCDate() === 1;
  const names = [WEEKDAYS[date.getUTCDay()], date.toISOString().slice(5, 10), last && "last"];
  return !days || days.some((day) => names.includes(day) || Number(day) === date.getUTCDate());
}

/** A window that crosses midnight belongs to the day on which it opens. */
function isOpen({ days, from = "0:00", to = "24:00", zone }: Window, now: Date): boolean {
  const clock = wallClock(now, zone);
  const [time, start, end] = [(clock.getTime() % DAY) / 1000, secondsOf(from), secondsOf(to)];
  if (start < end) return time >= start && time < end && isListed(days, clock);
  return time >= start
    ? isListed(days, clock)
    : time < end && isListed(days, new Date(clock.getTime() - DAY));
}

export function checkWindows(windows: Window[], now: Date): string[] {
  if (windows.some((window) => isOpen(window, now))) return [];
  return windows.map(({ days, from = "00:00", to = "24:00", zone }) => {
    const clock = wallClock(now, zone);
    const shown = `${WEEKDAYS[clock.getUTCDay()]} ${clock.toISOString().slice(0, 16).replace("T", " ")}`;
    return `it is ${shown} in ${zone}, outside ${days?.join(", ") ?? "every day"} from ${from} to ${to}`;
  });
}
