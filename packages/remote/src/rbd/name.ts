import { invalidArgument } from "@guestio/errors";

/** What `rbd:POOL[/NAMESPACE]/IMAGE[@SNAPSHOT][:KEY=VALUE...]` says. A part that it leaves out is empty. */
export interface RbdName {
  readonly pool: string;
  readonly namespace: string;
  readonly image: string;
  readonly snapshot: string;
  /** In their order, with Ceph's own spelling of each key. `id`, `conf` and `cluster` are among them. */
  readonly options: readonly (readonly [key: string, value: string])[];
}

const MAX_BYTES = 4096;
const FORM = "rbd:POOL[/NAMESPACE]/IMAGE[@SNAPSHOT][:KEY=VALUE...]";

/** Cuts at each `separator` that no backslash precedes. The parts keep their backslashes. */
function split(text: string, separator: string): string[] {
  const parts: string[] = [];
  let start = 0;
  for (let at = 0; at < text.length; at++) {
    if (text[at] === "\\") at++;
    else if (text[at] === separator) {
      parts.push(text.slice(start, at));
      start = at + 1;
    }
  }
  return [...parts, text.slice(start)];
}

const unescaped = (text: string) => text.replace(/\\(.)/gs, "$1");
const escaped = (text: string) => text.replace(/[\\/@:]/g, "\\$&");

/** As Ceph's tools take it, and QEMU after `rbd:`. */
export function imageSpecOf({ pool, namespace, image }: RbdName): string {
  return [pool, namespace, image].filter(Boolean).map(escaped).join("/");
}

/** For messages and reports. It leaves out the options. */
export const titleOf = (name: RbdName): string =>
  `rbd:${imageSpecOf(name)}${name.snapshot && `@${escaped(name.snapshot)}`}`;

/** A message quotes no option, as one that is mistyped may hold a key. */
export function parseRbdName(text: string): RbdName {
  if (Buffer.byteLength(text) > MAX_BYTES) throw invalidArgument(`an rbd: source has at most ${MAX_BYTES} bytes`);
  const [location = "", ...settings] = split(text.slice("rbd:".length), ":");
  const refuse = (problem: string) =>
    invalidArgument(`${JSON.stringify(`rbd:${location.replace(/=.*/s, "=...")}`)}: ${problem}`);
  if (/\p{Cc}/u.test(text)) throw refuse("it has a control character");
  if (/\bkey\s*=/i.test(location)) throw refuse(`options follow a colon, as in ${FORM}`);

  const [path = "", ...snapshots] = split(location, "@");
  const parts = split(path, "/").map(unescaped);
  if (parts.length < 2 || parts.length > 3 || snapshots.length > 1 || [...parts, ...snapshots].includes("")) {
    throw refuse(`a Ceph image is written ${FORM}`);
  }
  const options = settings.filter(Boolean).map((setting) => {
    const [written = "", ...rest] = split(setting, "=");
    const key = unescaped(written).trim().replace(/[ -]/g, "_");
    if (rest.length === 0 || !/^[a-z][a-z0-9_]*$/i.test(key)) {
      throw refuse("each option is KEY=VALUE, and a colon in a value is written \\:");
    }
    // Ceph's keys are 40 characters of base64, which start and end alike.
    if (key.toLowerCase() === "key" || /AQ[\w+/]{36}==/.test(setting)) {
      throw refuse("other users could read a key on the command line; give keyfile=FILE or keyring=FILE");
    }
    return [key, unescaped(rest.join("="))] as const;
  });
  return {
    pool: parts[0] as string,
    namespace: parts.length === 3 ? (parts[1] as string) : "",
    image: parts.at(-1) as string,
    snapshot: unescaped(snapshots[0] ?? ""),
    options,
  };
}
