// How the runner reads what a step writes. It shares no code with src/, so that it can catch a mistake there.

export function parseCommand(line) {
  const current = /^\s*::([\w-]+)(?: [^]*?)?::([^]*)$/.exec(line);
  const found = current ?? /##\[([\w-]+)[^\]]*\]([^]*)$/.exec(line);
  if (!found) return undefined;
  return {
    name: found[1],
    data: found[2].replaceAll("%0D", "\r").replaceAll("%0A", "\n").replaceAll("%25", "%"),
  };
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
    if (name !== "NODE_OPTIONS") variables[name] = value.split("\0")[0];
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
