import { existsSync } from "node:fs";
import { invalidArgument, messageOf } from "@guestio/errors";
import { parseRbdName, type RbdName } from "@guestio/remote";
import { parseSize } from "./size.ts";

export type Source =
  | { readonly kind: "path" | "module" | "vhost-user"; readonly path: string }
  | { readonly kind: "rbd"; readonly image: RbdName }
  | { readonly kind: "ram" | "null"; readonly size: number }
  | { readonly kind: "nbd" | "http"; readonly url: string };

/** Only the prefixes here are schemes. Anything else, such as `./ram:1G` or `a:b`, is a path. */
export function parseSource(text: string): Source {
  if (typeof text !== "string" || text === "" || text.includes("\0")) {
    throw invalidArgument(`a source is a path, ram:SIZE, null:SIZE or a URL, not ${JSON.stringify(text)}`);
  }
  if (/^nbds?(\+\w+)?:\/\//i.test(text)) return { kind: "nbd", url: text };
  if (/^https?:\/\//i.test(text)) return { kind: "http", url: text };
  // Such a name was a path before it was a source.
  if (text.startsWith("rbd:") && !existsSync(text)) return { kind: "rbd", image: parseRbdName(text) };
  const [, kind, rest = ""] = /^(ram|null|module|vhost-user):(.*)$/s.exec(text) ?? [];
  if (kind === "ram" || kind === "null") return { kind, size: sizeIn(text, rest) };
  if (kind !== "module" && kind !== "vhost-user") return { kind: "path", path: text };
  if (rest === "") throw invalidArgument(`"${text}" needs a path after the colon`);
  return { kind, path: rest };
}

function sizeIn(source: string, size: string): number {
  try {
    return parseSize(size);
  } catch (error) {
    throw invalidArgument(`${JSON.stringify(source)}: ${messageOf(error)}`);
  }
}
