import { GuestioError, messageOf } from "@guestio/errors";

export type VirtioErrorCode =
  /** A queue's size, addresses or indexes make no sense. The queue stops. */
  | "VIRTIO_BAD_QUEUE"
  /** A descriptor chain cannot be followed or answered. The queue stops. */
  | "VIRTIO_BAD_CHAIN"
  /** One request was refused or failed, and the driver was told. */
  | "VIRTIO_REQUEST_FAILED"
  /** The other end of a vhost-user socket broke the protocol. */
  | "VIRTIO_PROTOCOL";

export class VirtioError extends GuestioError<VirtioErrorCode> {
  override readonly name = "VirtioError";
}

export const badQueue = (problem: string) => new VirtioError("VIRTIO_BAD_QUEUE", problem);
export const badChain = (problem: string) => new VirtioError("VIRTIO_BAD_CHAIN", problem);
export const protocolError = (problem: string) => new VirtioError("VIRTIO_PROTOCOL", problem);

/** Puts `context` before the message of whatever was thrown. A `VirtioError` keeps its code. */
export function inContext(context: string, thrown: unknown, otherwise: VirtioErrorCode): VirtioError {
  const code = thrown instanceof VirtioError ? thrown.code : otherwise;
  return new VirtioError(code, `${context}: ${messageOf(thrown)}`, { cause: thrown });
}
