import { existsSync } from "node:fs";
import { invalidArgument, messageOf } from "@guestio/errors";
import { parseRbdName, parseS3Url, type RbdName } from "@guestio/remote";
import { parseSize } from "./size.ts";

export type Source =
  | { readonly kind: "path" | "module" | "vhost-user"; readonly path: string }
  | { readonly kind: "rbd"; readonly image: RbdName }
  | { readonly kind: "ram" | "null"; readonly size: number }
  | { readonly kind: "nbd" | "http" | "s3"; readonly url: string };

interface SourceKind {
  readonly prefix: RegExp;
  /** For `guestio help sources`. Completion offers each up to its first capital letter. */
  readonly forms: readonly string[];
  readonly summary: string;
  /** Such a name was a path before it was a source, so a file that has it still opens. */
  readonly yieldsToFile?: true;
  /** `rest` is what follows the prefix. */
  parse(text: string, rest: string): Source;
}

export const SOURCE_KINDS: readonly SourceKind[] = [
  {
    prefix: /^ram:/,
    forms: ["ram:SIZE"],
    summary: "memory, which is taken only as it is written",
    parse: (text, rest) => ({ kind: "ram", size: sizeIn(text, rest) }),
  },
  {
    prefix: /^null:/,
    forms: ["null:SIZE"],
    summary: "drops what is written, to measure all that is above a disk",
    parse: (text, rest) => ({ kind: "null", size: sizeIn(text, rest) }),
  },
  {
    prefix: /^nbds?(\+\w+)?:\/\//i,
    forms: ["nbd://HOST[:PORT][/EXPORT]", "nbd+unix:///[EXPORT]?socket=PATH", "nbds://HOST[:PORT][/EXPORT]"],
    summary: "an export of an NBD server; nbds is with TLS",
    parse: (url) => ({ kind: "nbd", url }),
  },
  {
    prefix: /^https?:\/\//i,
    forms: ["http://HOST/PATH", "https://HOST/PATH"],
    summary: "an image on a web server, read-only",
    parse: (url) => ({ kind: "http", url }),
  },
  {
    prefix: /^s3:\/\//i,
    forms: ["s3://BUCKET/KEY"],
    summary: "an image in an object store, read-only; AWS's variables and files say where and as whom",
    yieldsToFile: true,
    parse: (text) => ({ kind: "s3", url: parseS3Url(text).name }),
  },
  {
    prefix: /^rbd:/,
    forms: ["rbd:POOL[/NAMESPACE]/IMAGE[@SNAPSHOT]"],
    summary: "an image in Ceph",
    yieldsToFile: true,
    parse: (text) => ({ kind: "rbd", image: parseRbdName(text) }),
  },
  {
    prefix: /^vhost-user:/,
    forms: ["vhost-user:SOCKET"],
    summary: "the disk of a vhost-user-blk server",
    parse: (text, rest) => ({ kind: "vhost-user", path: pathIn(text, rest) }),
  },
  {
    prefix: /^module:/,
    forms: ["module:FILE[,KEY=VALUE,...]"],
    summary: "a disk that your own code makes",
    parse: (text, rest) => ({ kind: "module", path: pathIn(text, rest) }),
  },
];

/** Only the prefixes above are schemes. Anything else, such as `./ram:1G` or `a:b`, is a path. */
export function parseSource(text: string): Source {
  if (typeof text !== "string" || text === "" || text.includes("\0")) {
    throw invalidArgument(`a source is a path, ram:SIZE, null:SIZE or a URL, not ${JSON.stringify(text)}`);
  }
  const kind = SOURCE_KINDS.find(({ prefix }) => prefix.test(text));
  if (kind === undefined || (kind.yieldsToFile && existsSync(text))) return { kind: "path", path: text };
  return kind.parse(text, text.replace(kind.prefix, ""));
}

function pathIn(source: string, path: string): string {
  if (path === "") throw invalidArgument(`"${source}" needs a path after the colon`);
  return path;
}

function sizeIn(source: string, size: string): number {
  try {
    return parseSize(size);
  } catch (error) {
    throw invalidArgument(`${JSON.stringify(source)}: ${messageOf(error)}`);
  }
}
