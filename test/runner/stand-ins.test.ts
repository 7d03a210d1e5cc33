// Most tests trust the stand-in Worker. Here it and the real one are given the same, and must do the same.
import { beforeAll, expect, test } from "vitest";
import { Host, logJob, mark, PRE_AND_POST, RealRunner } from "./support";

const [standIn, host] = [new Host(), new Host()];
const hook = host.write("hook.sh", "");
const STEPS = [
  { name: "step", run: `${mark("step")}; . ${host.folder}/step.sh` },
  { name: "always", run: mark("always"), always: true },
];
let runner;
beforeAll(async () => {
  runner = await new RealRunner(host).start({ hook });
});

const seenIn = (log) => log.match(/(?<=^|\]) *seen .*/gm) ?? [];
const WAIT_FOR_SIGINT = "trap 'exit 1' INT; while :; do sleep 0.1 >/dev/null 2>&1 & wait $!; done";

test.each([
  ["fails", "exit 1"],
  ["fails in a pipeline", "false | cat; echo seen after"],
  ["is killed", "kill -KILL $$"],
  ["looks at its shell", 'echo "seen $- $SHELLOPTS"; echo "seen $(cat | wc -c) bytes of input"'],
  ["writes to a closed pipe", 'set +e; yes 2>/dev/null | head -n 1 >/dev/null; echo "seen ${PIPESTATUS[0]}"'],
  ["sends SIGINT", "kill -INT $PPID; sleep 2; exit 1"],
  ["sends SIGTERM", `(sleep 0.1; kill -TERM $PPID) & ${WAIT_FOR_SIGINT}`],
  [
    "sends the shutdown message",
    `IN=$(tr '\\0' '\\n' </proc/$PPID/cmdline | sed -n 3p)
     (sleep 0.1; printf '\\3\\0\\0\\0\\0\\0\\0\\0' >/proc/$PPID/fd/$IN) & ${WAIT_FOR_SIGINT}`,
  ],
  [
    "prints commands in odd places",
    `printf '%b\\n' '  ::add-mask::one' 'x ::add-mask::two' 'x ##[add-mask]three' 'x\\r::add-mask::four' \\
       '::other::x ##[add-mask]five' '##[other] ##[add-mask]six' '::ADD-MASK::seven' '##[add-mask]a%3Bb%5Dc' \\
       '::add-mask::d%3Be%250A' 'seen one two three four five six seven a;b]c d;e%0A d%3Be%0A'`,
  ],
  [
    "masks values that start with a combining mark",
    ["\u0301one", "\u0e33two", "\u{1f3fb}three", "%0A\u0301four", "éfive"]
      .map((value) => `echo '::add-mask::${value}'; echo 'seen ${value.replace("%0A", "")}'`)
      .join("\n"),
  ],
  [
    "masks values that touch, and one of several lines",
    `printf '%b\\n' ::add-mask::abc ::add-mask::cde ::add-mask::fgh '::add-mask::  first %0A last' \\
       'seen abcdefgh abc-fgh <first> <last>'`,
  ],
  [
    "exports odd values",
    `printf 'A=1=2\\r\\nB<<E\\n\\n x \\nE\\nC=x\\0y\\nnode_options=1\\nD<<E=F\\nd\\nE=F\\nA<<=\\nagain\\n=\\n' >>"$GITHUB_ENV"`,
    'echo "seen ${A@Q} ${B@Q} ${C@Q} ${D@Q} ${node_options-none}"',
  ],
  ["exports a line that is no variable", `printf 'A=1\\nnothing\\n' >>"$GITHUB_ENV"`],
  ["exports a value with no end", `printf 'A<<E\\n1\\n' >>"$GITHUB_ENV"`],
  [
    "adds to the path",
    `printf '/a\\n/b\\n/a\\n/c\\n' >>"$GITHUB_PATH"`,
    'echo "seen $(echo "$PATH" | cut -d: -f1-3)"',
  ],
])("after a hook that %s", async (_, script, step = "") => {
  host.write("hook.sh", script);
  host.write("step.sh", step);
  const real = await runner.run({ steps: STEPS });
  const played = await standIn.run({ hook, steps: STEPS, env: { RAN: "/dev/null" } });
  expect(real.conclusions).not.toEqual([]);
  expect({ ran: played.ran, seen: seenIn(played.log) }).toEqual({ ran: real.ran, seen: seenIn(real.log) });
});

test("the job is logged with the same bytes, masks included", async () => {
  host.write("hook.sh", "exit 1");
  const { message } = await runner.run({
    environment: "production",
    env: { TEXT: 'é \u2028 "quoted" \\ \t <&>', FROM: "${{ matrix.os }}" },
    matrix: {
      os: "linux",
      version: 20,
      ratio: 1.5,
      flag: true,
      none: null,
      list: ["a", { b: [] }],
      empty: {},
    },
    outputs: { out: "${{ steps.a.outputs.b }}" },
    secrets: { WORD: "hidden-word", LINES: "first line\nsecond line" },
    steps: [
      { uses: "acme/probe@v1", with: { token: "hidden-word", text: "second line" }, name: "Probe" },
      { run: 'curl -H "Authorization: Bearer $TOKEN" --password="$P"', env: { A: "https://a:b@c" }, id: "a" },
      { run: "true", name: "x-ghcr-signature=1" },
      { run: "true && true" },
    ],
    actions: { "acme/probe@v1": PRE_AND_POST },
  });
  const logged = (log) => /\] Job message:\n(.*?)\n\[\d{4}-/s.exec(log)[1];
  expect(logged(logJob(message))).toBe(logged(runner.workerLog()));
});
