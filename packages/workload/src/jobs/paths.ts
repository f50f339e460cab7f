import { messageOf } from "@guestio/errors";
import { parseSource } from "@guestio/source";
import { quote, type Value } from "./value.ts";

export const isPath = (source: string): boolean => parseSource(source).kind === "path";

/** To fio, a colon separates paths unless it is written `\:`. Any other source stands alone. */
export function parseSources(value: Value): string[] {
  const text = value.text();
  if (text.includes("\0")) value.fail("has a NUL character");
  try {
    if (!isPath(text)) return [text];
  } catch (error) {
    value.fail(messageOf(error));
  }
  const paths = text.split(/(?<!\\):/).map((path) => path.replaceAll("\\:", ":"));
  if (paths.includes("")) value.fail(`${quote(text)} has an empty name: write a colon in a name as \\:`);
  return paths.map(asPath);
}

/** Keeps a file whose name starts like a source, such as `ram:1M`, a file. */
export const asPath = (path: string): string => (/^[^/]*:/.test(path) ? `./${path}` : path);
