// biome-ignore-all lint/suspicious/noTemplateCurlyInString: job files write their variables so.
import { expectError, expectSame, mostly, plain, upTo, violation } from "@guestio/testing";
import { OPTION_NAMES, parseCommandLine, parseJobFile } from "@guestio/workload";
import fc from "fast-check";

const ENV = { SIZE: "4k", EMPTY: "", NESTED: "${SIZE}" };

const WORDS = [
  ...["0", "1", "7", "100", "512", "4k", "1m", "2G", "4KiB", "0x1000", "1.5", "50%", "500ms", "5m", "1e3", "-1"],
  ...["9007199254740993", "18446744073709551616", "99999999p", "read", "randwrite", "randrw", "trim", "crc32c"],
  ...[
    "(",
    ")",
    "(2^70)",
    "(4k*3)",
    "(1/0)",
    "*",
    "%o",
    '"ab"',
    "iops",
    "bw_slope",
    "$jobnum",
    "global-a",
    "roundrobin",
  ],
  ...[
    "io_uring",
    "nbd",
    "zipf",
    "normal",
    "zoned",
    "pareto",
    "random",
    "${SIZE}",
    "${EMPTY}",
    "${NESTED}",
    "${",
    "$ncpus",
  ],
  ...[
    "__proto__",
    "constructor",
    "toString",
    "global",
    "ram:1G",
    "a b",
    "\\",
    "\0",
    "\u001b[2J",
    "\ufeff",
    "\u{1f4be}",
  ],
];

const word = mostly(fc.constantFrom(...WORDS), fc.string({ unit: "binary", maxLength: 8 }), 10);
const joined = upTo(6, fc.tuple(word, fc.constantFrom(",", ":", "/", "-", "", " ")), 1).map((parts) =>
  parts.flat().slice(0, -1).join(""),
);
const long = fc.tuple(word, fc.constantFrom(100, 4000, 50_000)).map(([text, count]) => text.repeat(count));
const value = mostly(mostly(word, joined, 3), long, 40);
const name = mostly(fc.constantFrom(...OPTION_NAMES), mostly(word, long), 15);

const SOUND = [
  "rw=randrw",
  "bs=4k,8k",
  "size=${SIZE}",
  "iodepth=7",
  "verify=crc32c",
  "time_based",
  "bsrange=1k-4k",
  "kb_base=1000",
  "rw=write:-8k",
  "filename=a:b",
  "verify_pattern=0xff%o",
  "numjobs=(1+2)",
];
const setting = fc.oneof(
  { weight: 6, arbitrary: fc.constantFrom(...SOUND) },
  { weight: 3, arbitrary: fc.tuple(name, value).map(([name, value]) => `${name}=${value}`) },
  { weight: 1, arbitrary: name },
);
const section = plain({ heading: mostly(fc.constantFrom("job", "global"), value), settings: upTo(4, setting) });

function outcomeOf<Result>(what: string, parse: () => Result): Result | "refused" {
  try {
    return parse();
  } catch (error) {
    expectError(what, error, ["INVALID_ARGUMENT"]);
    const { message } = error as Error;
    if (!/[^\P{Cc}\t]/u.test(message)) return "refused";
    throw violation(`${what} is refused, but not in one printable line: ${JSON.stringify(message.slice(0, 200))}`);
  }
}

/** Any text is parsed or refused in one line, and neither comments nor the kind of line end change which. */
export function checkJobFile(text: string): void {
  const parse = (text: string) => outcomeOf("a job file", () => parseJobFile(text, { env: ENV }));
  const jobs = parse(text);
  if (text.length > 2 ** 18) return;
  const dressed = text.split(/\r\n?|\n/).map((line) => `\t${line} ; a comment\r\n`);
  expectSame("the same file with comments and other line ends", parse(dressed.join("")), jobs);
}

export default fc.property(upTo(3, section, 1), (sections) => {
  checkJobFile(sections.flatMap(({ heading, settings }) => [`[${heading}]`, ...settings]).join("\n"));
  const args = sections.flatMap(({ heading, settings }) => [`name=${heading}`, ...settings].map((text) => `--${text}`));
  outcomeOf("a command line", () => parseCommandLine(args));
});
