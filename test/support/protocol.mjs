// How the runner reads what a step writes. It shares no code with src/, so that it can catch a mistake there.

const COMMANDS =
  `add-mask add-matcher add-path debug echo endgroup error group notice remove-matcher save-state
  set-env set-output stop-commands warning`.split(/\s+/);
/** The runner searches by the rules of a language, in which such a character is one with the one before it. */
const JOINS = /^[\p{M}\p{Emoji_Modifier}\u0e33\u0eb3\uff9e\uff9f]/u;

/** The present syntax, and then the old one, which counts anywhere in a line. Only the first start of each is tried. */
const SYNTAXES = [
  [/^[\s\u0085]*::([^ :]+)(?: [^]*?)?::([^]*)$/, /%(0D|0A|25)/g],
  [/##\[([^ \]]*)[^\]]*\]([^]*)$/, /%(0D|0A|25|3B|5D)/g],
];

export function parseCommand(line) {
  for (const [syntax, escape] of SYNTAXES) {
    const [, word, data] = syntax.exec(line) ?? [];
    const name = word?.toLowerCase();
    if (COMMANDS.includes(name) && !JOINS.test(data))
      return { name, data: data.replace(escape, (_, hex) => String.fromCharCode(parseInt(hex, 16))) };
  }
  return undefined;
}

export function parseVariables(text, complain = () => {}) {
  const variables = {};
  const lines = text.split("\n");
  for (let line = lines.shift(); line !== undefined; line = lines.shift()) {
    if (!line) continue;
    const [, name, operator, rest] = /^([^]*?)(=|<<)([^]*)$/.exec(line) ?? [];
    const end = operator === "<<" ? lines.indexOf(rest) : 0;
    if (!name || end < 0) {
      complain(`Invalid format '${line}'`);
      break;
    }
    const value =
      operator === "="
        ? rest
        : lines
            .splice(0, end + 1)
            .slice(0, -1)
            .join("\n");
    if (name.toUpperCase() !== "NODE_OPTIONS") variables[name] = value.split("\0")[0];
  }
  return variables;
}

export class Masker {
  masks = new Set();

  /** As a platform that derives nothing. */
  keep(value) {
    this.masks.add(value);
  }

  add(value) {
    for (const each of [value, ...value.split(/[\r\n]/).map((line) => line.trim())].filter((text) =>
      text.trim(),
    )) {
      const bytes = Buffer.from(each);
      const uri = encodeURIComponent(each).replace(
        /[!'()*]/g,
        (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`,
      );
      const padded = [0, 1, 2]
        .filter((skip) => skip < bytes.length)
        .map((skip) => bytes.subarray(skip).toString("base64"));
      for (const form of [each, ...padded, JSON.stringify(each).slice(1, -1), uri]) this.masks.add(form);
    }
  }

  apply(line) {
    const hidden = new Uint8Array(line.length);
    for (const mask of this.masks) {
      for (let at = line.indexOf(mask); at >= 0; at = line.indexOf(mask, at + 1))
        hidden.fill(1, at, at + mask.length);
    }
    return hidden.includes(1)
      ? line
          .split("")
          .map((char, index) => (!hidden[index] ? char : hidden[index - 1] ? "" : "***"))
          .join("")
      : line;
  }
}
