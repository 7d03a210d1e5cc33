// Draws jobs' logs as a terminal would show them, in SVG.

const COLUMNS = 96;
const [CHARACTER, LINE, MARGIN] = [8.5, 21, 20];
const COLOURS = [
  [/^jobguard admitted/, "#56d364"],
  [/^jobguard refused/, "#ff7b72"],
  [/^->/, "#e3b341"],
  [/^jobguard is stopping/, "#9198a1"],
];

const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
/** Each piece ends at a space, or at the end of the line. */
const wrapped = (line) => line.match(new RegExp(`.{1,${COLUMNS}}(?: |$)`, "g")) ?? [line];

export function draw(jobs) {
  const rows = jobs.flatMap(({ title, lines }, index) => [
    ...(index > 0 ? [{ text: "" }] : []),
    { text: `== ${title}`, colour: "#79c0ff" },
    ...lines.flatMap((line) => {
      const colour = COLOURS.find(([start]) => start.test(line))?.[1] ?? "#e6edf3";
      return wrapped(line).map((text) => ({ text, colour }));
    }),
  ]);
  const [width, height] = [COLUMNS * CHARACTER + 2 * MARGIN, rows.length * LINE + 2 * MARGIN];
  const texts = rows.flatMap(({ text, colour }, index) =>
    text
      ? `<text x="${MARGIN}" y="${MARGIN + index * LINE + 15}" fill="${colour}" xml:space="preserve">${escaped(text.trimEnd())}</text>`
      : [],
  );
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="ui-monospace, Menlo, Consolas, 'DejaVu Sans Mono', monospace" font-size="14">
<rect width="100%" height="100%" rx="8" fill="#0d1117"/>
${texts.join("\n")}
</svg>
`;
}
