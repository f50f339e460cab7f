import { NbdError } from "../errors.ts";
import type { PieceList } from "./pieces.ts";

/** A connection's stream of bytes. No method blocks. */
export interface Transport {
  /** Whether `receive` copies from buffers of the transport's own, where another has the kernel fill the memory. */
  readonly copiesInput: boolean;
  readonly isClosed: boolean;
  /** Whether the peer is known to have ended its side, even if some of what it sent is still unread. */
  readonly hasPeerEnded: boolean;
  /** Called when a `receive` that gave 0 is worth another try. */
  onReadable: () => void;
  /** Called when a `send` that gave false is over. */
  onSent: () => void;
  /** Called when the transport is closed, or the connection breaks. */
  onClose: () => void;
  /**
   * Fills the front of `into` with what has arrived, and returns how many bytes that is. It does not keep `into`.
   * After the last byte it throws `NBD_DISCONNECTED`.
   */
  receive(into: PieceList): number;
  /**
   * Sends all of `from`, or drops it if the connection is broken. Returns true if that is over already.
   * If not, the list and its memory are the transport's until `onSent`, and no other send may begin.
   */
  send(from: PieceList): boolean;
  /** Whether waiting for the peer keeps the process from ending. At first it does. */
  keepAlive(keep: boolean): void;
  /** Tells the peer that nothing more will be sent. */
  end(): void;
  close(): void;
}

export const hungUp = (): NbdError => new NbdError("NBD_DISCONNECTED", "the other side hung up");

/** An error of OpenSSL has a short `reason`, and a message of several lines. */
export const broken = (cause: Error & { reason?: string }): NbdError =>
  new NbdError("NBD_DISCONNECTED", cause.reason ?? cause.message, { cause });

/** Takes a connection over to TLS. It is told how many bytes the reader holds that nobody has asked for. */
export type StartTls = (buffered: number) => Promise<void>;
