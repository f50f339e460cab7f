import { printable } from "./printable.ts";

/** Every failure in guestio. Programs test `code`, which is stable; the message is for people and may change. */
export class GuestioError<Code extends string = string> extends Error {
  override readonly name: string = "GuestioError";
  readonly code: Code;

  constructor(code: Code, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** The caller's mistake: a wrong argument, option or command line. The command exits with status 2 for it. */
export function invalidArgument(message: string): GuestioError<"INVALID_ARGUMENT"> {
  // The message repeats the caller's text, which may come from someone else's file, and must not steer a terminal.
  return new GuestioError("INVALID_ARGUMENT", message.replace(/[^\n\t]+/g, printable));
}

/** The message of anything that was thrown. */
export function messageOf(thrown: unknown): string {
  return thrown instanceof Error ? thrown.message : String(thrown);
}

/** The `code` of anything that was thrown, such as Node's `ENOENT`. */
export function codeOf(thrown: unknown): string | undefined {
  const code = (thrown as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}
