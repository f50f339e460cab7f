/**
 * No value is ever pasted into a script. Each is a shell variable, and the script gets a reference to it in the
 * spelling that suits its surroundings. A shell does not parse what a reference expands to, so even where this
 * scanner misjudges the surroundings, a value can gain stray quotes or be split into words, but cannot run.
 */

/** Marks where a value goes. A script cannot hold this character itself. */
export const HOLE = "\0";

export const variableFor = (index: number) => `guestio_value_${index}`;

export interface QuotedScript {
  readonly script: string;
  /** The holes inside `$(( ))`, where the shell does evaluate a value. */
  readonly arithmeticHoles: ReadonlySet<number>;
}

interface HereDocument {
  readonly delimiter: string;
  readonly isQuoted: boolean;
  readonly stripsTabs: boolean;
  /** Where the delimiter stands in the output. */
  readonly piece: number;
}

const HERE_DOCUMENT = /(<<-?[ \t]*)((?:'[^']*'|"[^"]*"|\\.|[^\s;&|<>()`'"\\])+)/y;
const KEYWORD = /(case|esac)(?=[\s;&|)]|$)/y;
const BEFORE_COMMAND = /(^|[\n;&|({)!]|\b(then|do|else))[ \t]*$/;
const MAX_NESTING = 100;

class Scanner {
  readonly pieces: string[] = [];
  readonly arithmeticHoles = new Set<number>();
  #source: string;
  #at = 0;
  #holes = 0;
  #nesting = 0;

  constructor(source: string) {
    this.#source = source;
  }

  /** Commands, up to the `end` of a substitution. */
  commands(end?: ")" | "`"): void {
    const pending: HereDocument[] = [];
    let parentheses = 0;
    // The patterns of a `case` end in parentheses that were never opened.
    let cases = 0;
    while (!this.#isDone) {
      const sign = this.#sign;
      if (sign === end && (end === "`" || (parentheses === 0 && cases === 0))) break;
      const startsWord = /^[\s;&|()`]?$/.test(this.#source[this.#at - 1] ?? "");
      const keyword = startsWord ? this.#match(KEYWORD)?.[1] : undefined;
      if (keyword && BEFORE_COMMAND.test(this.#source.slice(Math.max(0, this.#at - 200), this.#at))) {
        cases = Math.max(0, cases + (keyword === "case" ? 1 : -1));
      }
      if (sign === "#" && startsWord) this.#comment(end === "`");
      else if (this.#sees("<<<")) this.#copy(3);
      else if (this.#sees("<<")) this.#hereDocumentStart(pending);
      else if (this.#sees("((")) this.#arithmetic();
      else if (!this.#quotation(true) && !this.#expansion("bare")) {
        if (sign === "(") parentheses++;
        if (sign === ")" && parentheses > 0) parentheses--;
        this.#copy(1);
        if (sign === "\n") for (const document of pending.splice(0)) this.#hereDocument(document);
      }
    }
    this.#copy(1);
  }

  get #isDone(): boolean {
    return this.#at >= this.#source.length;
  }

  get #sign(): string | undefined {
    return this.#source[this.#at];
  }

  #sees(text: string): boolean {
    return this.#source.startsWith(text, this.#at);
  }

  #match(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.#at;
    return pattern.exec(this.#source);
  }

  #copy(length: number): void {
    this.#replace(length, this.#source.slice(this.#at, this.#at + length));
  }

  #replace(length: number, text: string): void {
    this.pieces.push(text);
    this.#at += length;
  }

  #fill(before: string, after: string): void {
    this.#replace(1, `${before}\${${variableFor(this.#holes++)}}${after}`);
  }

  #comment(isInBackticks: boolean): void {
    while (!this.#isDone && !this.#sees("\n") && !(isInBackticks && this.#sees("`"))) {
      if (this.#sees(HOLE)) this.#fill("", "");
      else this.#copy(1);
    }
  }

  /** Takes a quoted string, if one starts here. */
  #quotation(hasSingleQuotes: boolean): boolean {
    const quote = this.#sign;
    if (quote !== '"' && !(quote === "'" && hasSingleQuotes)) return false;
    this.#copy(1);
    while (!this.#isDone && !this.#sees(quote)) {
      if (quote === "'" && this.#sees(HOLE)) this.#fill(`'"`, `"'`);
      else if (quote === "'" || !this.#expansion("quoted")) this.#copy(1);
    }
    this.#copy(1);
    return true;
  }

  /** Takes a hole, an escape or an expansion, if one starts here. */
  #expansion(place: "bare" | "quoted", isInQuotes = place === "quoted"): boolean {
    if (++this.#nesting > MAX_NESTING) throw new Error(`the command nests more than ${MAX_NESTING} levels deep`);
    const start = this.#at;
    const quote = place === "bare" ? '"' : "";
    if (this.#sees(HOLE)) this.#fill(quote, quote);
    else if (this.#sees(`\\${HOLE}`)) this.#replace(1, place === "bare" ? "" : "\\\\");
    else if (this.#sees(`$${HOLE}`)) this.#replace(1, "\\$");
    else if (this.#sees("\\") || this.#sees("$$")) this.#copy(2);
    else if (this.#sees("$((")) this.#arithmetic();
    else if (this.#sees("${")) this.#parameter(isInQuotes);
    else if (this.#sees("$(") || this.#sees("`")) {
      const end = this.#sees("`") ? "`" : ")";
      this.#copy(end === "`" ? 1 : 2);
      this.commands(end);
    }
    this.#nesting--;
    return this.#at > start;
  }

  #parameter(isInQuotes: boolean): void {
    this.#copy(2);
    if (this.#sees(HOLE)) throw new Error("a template cannot be the name of a shell variable");
    while (!this.#isDone && !this.#sees("}")) {
      // A hole here counts as bare even inside quotes, as `${name#VALUE}` would otherwise take the value for a pattern.
      if (!this.#quotation(!isInQuotes) && !this.#expansion("bare", isInQuotes)) this.#copy(1);
    }
    this.#copy(1);
  }

  #arithmetic(): void {
    if (this.#sees("$")) this.#copy(1);
    let parentheses = 0;
    do {
      if (this.#sees("(")) parentheses++;
      if (this.#sees(")")) parentheses--;
      if (this.#sees(HOLE)) this.arithmeticHoles.add(this.#holes);
      if (!this.#expansion("quoted")) this.#copy(1);
    } while (!this.#isDone && parentheses > 0);
  }

  #hereDocumentStart(pending: HereDocument[]): void {
    const [, operator = "<<", word = ""] = this.#match(HERE_DOCUMENT) ?? [];
    if (word.includes(HOLE)) throw new Error("a template cannot be the delimiter of a here-document");
    this.#copy(operator.length);
    const delimiter = word.replace(/'([^']*)'|"([^"]*)"|\\(.)/g, "$1$2$3");
    const stripsTabs = operator.startsWith("<<-");
    pending.push({ delimiter, isQuoted: delimiter !== word, stripsTabs, piece: this.pieces.length });
    this.#copy(word.length);
  }

  #hereDocument({ delimiter, isQuoted, stripsTabs, piece }: HereDocument): void {
    const source = this.#source;
    const endOfLine = (from: number) => (source.includes("\n", from) ? source.indexOf("\n", from) : source.length);
    let end = this.#at;
    for (; end < source.length; end = endOfLine(end) + 1) {
      const line = source.slice(end, endOfLine(end));
      if ((stripsTabs ? line.replace(/^\t+/, "") : line) === delimiter) break;
    }
    const body = source.slice(this.#at, end);
    // Nothing expands under a quoted delimiter, so it gives way to a plain one, over a body that is escaped instead.
    const plain = isQuoted && body.includes(HOLE) ? `GUESTIO_END_OF_TEXT_${piece}` : undefined;
    if (plain) this.pieces[piece] = plain;

    this.#source = plain ? body.replace(/[\\$`]/g, "\\$&") : body;
    this.#at = 0;
    while (!this.#isDone) if ((isQuoted && !plain) || !this.#expansion("quoted")) this.#copy(1);
    this.#source = source;
    this.#at = end;
    if (this.#isDone) return;
    this.#replace(endOfLine(end) + 1 - end, `${plain ?? source.slice(end, endOfLine(end))}\n`);
  }
}

/** Replaces each `HOLE` of `source` by a reference to `variableFor` its index. */
export function quoteHoles(source: string): QuotedScript {
  if (!source.includes(HOLE)) return { script: source, arithmeticHoles: new Set() };
  const scanner = new Scanner(source);
  scanner.commands();
  return { script: scanner.pieces.join(""), arithmeticHoles: scanner.arithmeticHoles };
}
