/** A big-endian number of up to 6 bytes. */
export function bigEndian(value: number, size: number): Buffer {
  const bytes = Buffer.alloc(size);
  bytes.writeUIntBE(value, 0, size);
  return bytes;
}

/** Joins single bytes and arrays of them. */
export const join = (...parts: (number | Uint8Array)[]): Buffer =>
  Buffer.concat(parts.map((part) => (typeof part === "number" ? Uint8Array.of(part) : part)));

/** The parts, after a field of `size` bytes that has their length. Nearly all parameter data has this form. */
export function counted(size: number, ...parts: (number | Uint8Array)[]): Buffer {
  const body = join(...parts);
  return join(bigEndian(body.length, size), body);
}

export const zeroes = (length: number): Uint8Array => new Uint8Array(length);

/** `length` bytes that are zero but for those given, by their offsets. */
export function sparse(length: number, values: Readonly<Record<number, number>>): Uint8Array {
  return Object.assign(zeroes(length), values);
}
