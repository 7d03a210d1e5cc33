import { Composer, CST, Lexer, Parser, type Document, type LineCounter } from "yaml";
import { enforce, LIMITS } from "../base/limits";

// No timer fires while `yaml` works, and some small files keep it busy for minutes: it compares each key of a
// mapping with all before it, and each alias with all nodes. So such files are refused while they are read.

const OPTIONS = { schema: "failsafe", merge: true, stringKeys: true } as const;

/** The lexemes that become a node, which takes about a kilobyte. */
const NODES = new Set([
  "scalar",
  "single-quoted-scalar",
  "double-quoted-scalar",
  "flow-map-start",
  "flow-seq-start",
]);
/** From this length on, a file is counted before it is parsed, since counting alone takes no memory. */
const LONG = 2 * 1024 * 1024;

function* countedLexemes(text: string, file: string): Generator<string> {
  let [tokens, nodes, aliases] = [0, 0, 0];
  let last: CST.TokenType | null = null;
  for (const lexeme of new Lexer().lex(text)) {
    // The lexer announces a plain scalar, and then gives its text.
    const type: CST.TokenType | null = last === "scalar" ? null : CST.tokenType(lexeme);
    if (last !== "scalar") enforce(LIMITS.policyTokens, ++tokens, file);
    if (type && NODES.has(type)) enforce(LIMITS.policyScalars, ++nodes, file);
    if (type === "alias" || type === "anchor") enforce(LIMITS.aliases, ++aliases, file);
    last = type;
    yield lexeme;
  }
}

function boundCollection(token: CST.Token | undefined, file: string): void {
  if (!CST.isCollection(token)) return;
  const isMapping =
    token.type === "flow-collection" ? token.start.source === "{" : token.type === "block-map";
  // The parser opens the next item before it knows whether there is one.
  enforce(isMapping ? LIMITS.mappingKeys : LIMITS.listItems, token.items.length - 1, file);
}

function* boundedTokens(text: string, file: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of countedLexemes(text, file)) {
    yield* parser.next(lexeme);
    enforce(LIMITS.policyDepth, parser.stack.length, file);
    boundCollection(parser.stack.at(-1), file);
  }
  yield* parser.end();
}

/** The first document of the text, and where a second one starts if there is one. */
export function parseYaml(
  text: string,
  file: string,
  lines: LineCounter,
): { document: Document.Parsed; secondAt?: number } {
  if (text.length > LONG) for (const lexeme of countedLexemes(text, file)) void lexeme;
  // Each syntax error is an Error, and a stack trace for a million of them takes a minute.
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    const [document, second] = new Composer(OPTIONS).compose(
      boundedTokens(text, file, lines),
      true,
      text.length,
    );
    return { document: document as Document.Parsed, secondAt: second?.range[0] };
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}
