import { GuestioError, printable } from "@guestio/errors";

export type NbdErrorCode =
  /** The peer broke the protocol. */
  | "NBD_PROTOCOL"
  /** The peer hung up, or the network failed. */
  | "NBD_DISCONNECTED"
  | "NBD_TIMEOUT"
  /** The server declined the export, or TLS could not be agreed on. */
  | "NBD_REFUSED"
  | "NBD_LISTEN_FAILED";

export class NbdError extends GuestioError<NbdErrorCode> {
  override readonly name = "NbdError";
}

export const protocolError = (problem: string): NbdError => new NbdError("NBD_PROTOCOL", problem);

export const isDisconnection = (thrown: unknown): thrown is NbdError =>
  thrown instanceof NbdError && thrown.code === "NBD_DISCONNECTED";

const MAX_QUOTED_LENGTH = 200;

/** A peer's text, made fit for a message: short, on one line, and unable to steer a terminal. */
export function quoted(text: string): string {
  const short = text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}...` : text;
  return `"${printable(short)}"`;
}
