import { invalidArgument } from "./guestio-error.ts";

/** Longer text is not a typo, and comparing it would take quadratic time. */
const MAX_NAME_LENGTH = 200;

function editDistance(from: string, to: string): number {
  let above = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let row = 0; row < from.length; row++) {
    const current = [row + 1];
    for (let column = 0; column < to.length; column++) {
      const replace = (above[column] ?? 0) + (from[row] === to[column] ? 0 : 1);
      current.push(Math.min(replace, (above[column + 1] ?? 0) + 1, (current[column] ?? 0) + 1));
    }
    above = current;
  }
  return above[to.length] ?? 0;
}

/** The known name that `typed` is most likely a typo of, if any is close. */
export function nearestName(typed: string, known: Iterable<string>): string | undefined {
  if (typed.length > MAX_NAME_LENGTH) return undefined;
  let nearest: string | undefined;
  let limit = Math.max(2, Math.floor(typed.length / 3)) + 1;
  for (const name of known) {
    if (Math.abs(name.length - typed.length) >= limit) continue;
    const distance = editDistance(typed.toLowerCase(), name.toLowerCase());
    if (distance < limit) [nearest, limit] = [name, distance];
  }
  return nearest;
}

/** ` (did you mean "name"?)` to end a message with, or nothing if no name is close. */
export function didYouMean(typed: string, known: Iterable<string>): string {
  const nearest = nearestName(typed, known);
  return nearest === undefined ? "" : ` (did you mean "${nearest}"?)`;
}

/** Refuses an options object with a key that `owner` does not know, so that a typo is never ignored. */
export function checkOptions(owner: string, options: object, known: readonly string[]): void {
  if (typeof options !== "object" || options === null) {
    throw invalidArgument(`${owner}: the options must be an object, not ${String(options)}`);
  }
  for (const key in options) {
    if (known.includes(key)) continue;
    const hint = didYouMean(key, known) || ` (it takes ${known.join(", ")})`;
    throw invalidArgument(`${owner}: unknown option "${key}"${hint}`);
  }
}
