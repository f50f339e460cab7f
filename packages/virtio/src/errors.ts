import { GuestioError, messageOf } from "@guestio/errors";

export type VirtioErrorCode =
  /** A queue's size, addresses or indexes make no sense. The queue stops. */
  | "VIRTIO_BAD_QUEUE"
  /** A descriptor chain cannot be followed or answered. The queue stops. */
  | "VIRTIO_BAD_CHAIN"
  /** One request was refused or failed, and the driver was told. */
  | "VIRTIO_REQUEST_FAILED"
  /** The other end of a vhost-user socket, or a driver at a transport's registers, broke the protocol. */
  | "VIRTIO_PROTOCOL";

export class VirtioError extends GuestioError<VirtioErrorCode> {
  override readonly name = "VirtioError";
  /** The index of the queue that it happened on, if it belongs to one. */
  readonly queue: number | undefined;

  constructor(code: VirtioErrorCode, message: string, options?: { cause?: unknown; queue?: number | undefined }) {
    super(code, message, options);
    this.queue = options?.queue;
  }
}

export const badQueue = (problem: string) => new VirtioError("VIRTIO_BAD_QUEUE", problem);
export const badChain = (problem: string) => new VirtioError("VIRTIO_BAD_CHAIN", problem);
export const protocolError = (problem: string) => new VirtioError("VIRTIO_PROTOCOL", problem);

/** Puts `context` before the message of whatever was thrown. A `VirtioError` keeps its code and its queue. */
export function inContext(context: string, thrown: unknown, otherwise: VirtioErrorCode, queue?: number): VirtioError {
  const known = thrown instanceof VirtioError ? thrown : undefined;
  const options = { cause: thrown, queue: queue ?? known?.queue };
  return new VirtioError(known?.code ?? otherwise, `${context}: ${messageOf(thrown)}`, options);
}

/** Says which queue a `VirtioError` belongs to. Anything else that was thrown stays as it is. */
export const onQueue = (queue: number, thrown: unknown): unknown =>
  thrown instanceof VirtioError ? Object.assign(thrown, { queue }) : thrown;
