import type { Claims } from "../../identity/claims";
import { anyCase } from "../../policy/pattern";
import { insertsOf, replaceInserts } from "../../secrets/path";
import { fitsInPath } from "../../stores/vault/grant";
import type { Mount } from "../../stores/vault/mounts";
import type { Browser } from "./browser";
import { allows, type Bound } from "./templates";

// Vault compares a claim's case, and a rule ignores it. So a role lists the usual spellings, and those that the names
// of Vault's own mounts and folders have.

export type Bounds = (claim: string) => Bound;

/** Vault takes 1,000 strings in one request. */
const MOST_GUESSES = 300;

/** For `my-App`, also `my-app`, `My-app`, `My-App` and `MY-APP`. But not `STRASSE` for `straße`, which the rule refuses. */
function guessesOf(glob: string): string[] {
  const lower = anyCase(glob);
  const capital = (letter: string): string => letter.toUpperCase();
  return [
    glob,
    lower,
    lower.replace(/^[a-z]/, capital),
    lower.replace(/\b[a-z]/g, capital),
    glob.toUpperCase(),
  ].filter((guess) => anyCase(guess) === lower);
}

export function spellingsOf({ globs, ignoresCase }: Bound, found: string[]): string[] {
  const guesses = ignoresCase ? [...new Set(globs.flatMap(guessesOf))] : globs;
  const guessed = { globs: guesses.length > MOST_GUESSES ? globs : guesses, ignoresCase: false };
  return [...new Set([...guessed.globs, ...found.filter((value) => !allows(guessed, value))])];
}

/** Captures what is before, in and after the first insert of `app-${repository_name}-db`. */
const FIRST_INSERT = /^(.*?)\$\{([^}]*)\}(.*)$/s;

/** Each way in which a name fits a form. `a-b-c` fits `${job}-${environment}` in two. */
function claimsIn(form: string, name: string, boundFor: Bounds, known: Claims = {}): Claims[] {
  const [, before = "", claim, after = ""] = FIRST_INSERT.exec(form) ?? [];
  if (claim === undefined) return form === name ? [known] : [];
  const rest = name.startsWith(before) ? name.slice(before.length) : "";
  const [next = ""] = after.split("${");
  return Array.from({ length: rest.length }, (_, index) => rest.slice(0, index + 1)).flatMap((value) => {
    const fits =
      (after ? rest.startsWith(next, value.length) : value === rest) &&
      (known[claim] ?? value) === value &&
      fitsInPath("job", value) &&
      allows(boundFor(claim), value);
    return fits ? claimsIn(after, rest.slice(value.length), boundFor, { ...known, [claim]: value }) : [];
  });
}

/** The values that Vault's own folders give a form's claims, as they are spelled there. */
export async function discover(
  browser: Browser,
  mount: Mount,
  form: string,
  boundFor: Bounds,
): Promise<Claims[]> {
  const walk = async (folder: string, [segment, ...rest]: string[], known: Claims): Promise<Claims[]> => {
    if (segment === undefined || insertsOf([segment, ...rest].join("/")).length === 0) return [known];
    if (insertsOf(segment).length === 0) return walk(`${folder}${segment}/`, rest, known);
    const found: Claims[][] = [];
    for (const entry of await browser.namesIn(mount, folder)) {
      const name = entry.replace(/\/$/, "");
      const [isFolder, needsFolder] = [name !== entry, rest.length > 0];
      for (const claims of isFolder === needsFolder ? claimsIn(segment, name, boundFor, known) : [])
        found.push(await walk(`${folder}${name}/`, rest, claims));
    }
    return found.flat();
  };
  return walk(`${mount.path}/`, form.slice(mount.path.length + 1).split("/"), {});
}

/** A mount as a form names it, with the spellings that were found in its name and its folders. */
export interface Found {
  mount: Mount & { assumed?: true };
  spelled: Claims[];
}

/** For a form whose mount has a fact in its name, as in `kv-${environment}/app`: each mount that it can mean. */
export async function templatedMounts(browser: Browser, form: string, boundFor: Bounds): Promise<Found[]> {
  const found: Found[] = [];
  for (const path of await browser.mountPaths()) {
    const template = form.split("/").slice(0, path.split("/").length).join("/");
    for (const claims of template === path ? [] : claimsIn(template, path, boundFor)) {
      const mount = { ...(await browser.mountOf(`${path}/x`)), path };
      const filled = replaceInserts(form, (claim) => claims[claim] ?? `\${${claim}}`);
      const spelled = [claims, ...(await discover(browser, mount, filled, boundFor))];
      found.push({ mount: { ...mount, path: template }, spelled });
    }
  }
  return found;
}
