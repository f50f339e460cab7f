import { addon } from "./addon.ts";
import { type IoVector, MAX_VECTORS } from "./ring.ts";

interface BlockingCalls {
  blockingOpen(): { readonly fields: ArrayBuffer; readonly transfer: () => void };
}

/** Indexes of the doubles that both sides share. Each vector is an address and a length. */
const FIELD = { result: 0, isWrite: 1, fd: 2, offset: 3, count: 4, vectors: 5 } as const;

/** `preadv` and `pwritev` on this thread. Arguments pass through shared memory, which is quicker than Node-API. */
export class BlockingIo {
  readonly #fields: Float64Array;
  readonly #transfer: () => void;

  constructor() {
    const { fields, transfer } = addon<BlockingCalls>().blockingOpen();
    this.#fields = new Float64Array(fields, 0, FIELD.vectors + 2 * MAX_VECTORS);
    this.#transfer = transfer;
  }

  /** Takes at most `MAX_VECTORS` vectors, and gives the byte count or the negative errno. */
  transfer(isWrite: boolean, fd: number, offset: number, vectors: readonly IoVector[]): number {
    const fields = this.#fields;
    fields[FIELD.isWrite] = isWrite ? 1 : 0;
    fields[FIELD.fd] = fd;
    fields[FIELD.offset] = offset;
    fields[FIELD.count] = vectors.length;
    for (let index = 0; index < vectors.length; index++) {
      const vector = vectors[index] as IoVector;
      fields[FIELD.vectors + 2 * index] = vector.hostAddress;
      fields[FIELD.vectors + 2 * index + 1] = vector.length;
    }
    this.#transfer();
    return (fields[FIELD.result] as number) | 0;
  }
}
