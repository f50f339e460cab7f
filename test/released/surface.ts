import { readFileSync } from "node:fs";
import { flagsOf, jsonKeysOf } from "./command.ts";
import { namesOf } from "./names.ts";

export const LIST = new URL("surface.txt", import.meta.url);

/** All that has been promised. */
export const promised = () => readFileSync(LIST, "utf8").match(/.+/g) ?? [];

/** Every public name, flag and JSON key of a built checkout. */
export async function surfaceOf(checkout) {
  const ofCommand = await Promise.all([flagsOf(checkout), jsonKeysOf(checkout)]);
  // No user can name a member whose key is a symbol of our own.
  const names = namesOf(checkout).filter((name) => !/\[[A-Z_]+\]/.test(name));
  return new Set([...names, ...ofCommand.flat()]);
}
