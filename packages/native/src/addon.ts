import { createRequire } from "node:module";
import { resolve } from "node:path";
import { getSystemErrorMap } from "node:util";
import { codeOf, GuestioError, messageOf } from "@guestio/errors";

type Loaded = { readonly calls: object } | { readonly problem: string };
let loaded: Loaded | undefined;

function load(): Loaded {
  if (process.env.GUESTIO_NO_ADDON) return { problem: "GUESTIO_NO_ADDON is set" };
  const given = process.env.GUESTIO_ADDON || undefined;
  try {
    // In a CommonJS bundle there is no `import.meta`.
    return { calls: createRequire(import.meta.url ?? resolve(process.argv[1] ?? "bundle"))(given ?? "#addon") };
  } catch (error) {
    return { problem: explain(error, given) };
  }
}

function explain(error: unknown, given: string | undefined): string {
  const isMissing = codeOf(error) === "MODULE_NOT_FOUND";
  const cause = messageOf(error).split("\n")[0] ?? "";
  if (given !== undefined)
    return `GUESTIO_ADDON names ${given}, ${isMissing ? "where there is no file" : `but ${cause}`}`;
  // Only guestio's own package.json knows this name.
  if (cause.includes("#addon")) {
    const remedy = "ship node_modules/guestio/packages/native/build/guestio.node and set GUESTIO_ADDON to its path";
    return `guestio was bundled or moved out of its package; ${remedy}, or leave guestio out of the bundle`;
  }
  return `${isMissing ? "it is not built" : cause}; install a C compiler and run \`npm rebuild guestio\``;
}

/** Why the addon cannot be used, or undefined if it can. The first call loads it. */
export function addonProblem(): string | undefined {
  loaded ??= load();
  return "problem" in loaded ? `the native addon did not load: ${loaded.problem}` : undefined;
}

/** The addon's functions. Each module beside this one declares those of its own C file. */
export function addon<Calls>(): Calls {
  loaded ??= load();
  if ("calls" in loaded) return loaded.calls as Calls;
  throw new GuestioError("NO_ADDON", addonProblem() ?? "");
}

/** The error of a system call that returned `negativeErrno`. Its code is the errno's name, such as `ENOSPC`. */
export function systemError(negativeErrno: number, action: string): GuestioError {
  const [code, text] = getSystemErrorMap().get(negativeErrno) ?? unlistedError(negativeErrno);
  return new GuestioError(code, `${action}: ${text} (${code})`);
}

/** libuv's list lacks a few that file systems give. */
function unlistedError(negativeErrno: number): [code: string, text: string] {
  if (negativeErrno === -122) return ["EDQUOT", "disk quota exceeded"];
  return [`E${-negativeErrno}`, `error number ${-negativeErrno}`];
}

/** Passes on the result of a system call, or throws its error. */
export function checked(result: number, action: string): number {
  if (result < 0) throw systemError(result, action);
  return result;
}
