import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { invalidArgument, printable, shellWord } from "../src/index.ts";

const BIDI_CONTROLS = "\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069";

test("what would steer a terminal or reorder its text is spelled out, and JSON keeps its value", () => {
  const hostile = `\x1b[2J\x7f\x9b\r\n\u2028\u2029\u200b\ud800 \u{e0041}${BIDI_CONTROLS}`;
  expect(printable(hostile)).toMatch(/^[ -~]+$/);
  expect(JSON.parse(printable(JSON.stringify(hostile)))).toBe(hostile);
  expect(printable("a\u202egpj.exe")).toBe("a\\u202egpj.exe");
});

test("ordinary text of any script is printed as it is", () => {
  const text = "C:\\disque é 磁盘 קובץ 💾";
  expect(printable(text)).toBe(text);
});

test("the message of a wrong argument keeps its lines and tabs, and no other control", () => {
  expect(invalidArgument("a\n\tb\x1b\u202e").message).toBe("a\n\tb\\u001b\\u202e");
});

test("a shell reads each word back as it was, and a plain word has no quotes", () => {
  const signs = Array.from({ length: 127 }, (_, index) => String.fromCharCode(index + 1));
  const words = ["", "it's", "$(echo x)", "{a,b}", "é", ...signs, ...signs.map((sign) => `a${sign}`)];
  const output = execFileSync("sh", ["-c", `printf '%s\\0' ${words.map(shellWord).join(" ")}`], { encoding: "utf8" });
  expect(output.split("\0")).toEqual([...words, ""]);
  expect(shellWord("socket,id=a,path=/run/a-1.sock")).toBe("socket,id=a,path=/run/a-1.sock");
});
