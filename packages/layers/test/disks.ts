import { backendOver, Disk, ramDisk, seededRandom } from "../../disk/src/index.ts";

export const filled = (length, value) => new Uint8Array(length).fill(value);

export function noise(length, seed = 1) {
  const random = seededRandom(seed);
  return new Uint8Array(Uint32Array.from({ length: length / 4 }, () => random.below(2 ** 32)).buffer);
}

export async function diskWith(bytes, options = {}) {
  const disk = ramDisk(bytes.length, options);
  await disk.write(0, bytes);
  return disk;
}

export async function bytesOf(disk, offset = 0, length = disk.size - offset) {
  const bytes = new Uint8Array(length);
  await disk.read(offset, bytes);
  return bytes;
}

/** The first byte of each 512-byte sector. */
export const sectorsOf = async (disk) => [...(await bytesOf(disk)).filter((_, index) => index % 512 === 0)];

/** A disk that lists the requests that reach `inner`, each with what `note` gives at that moment. */
export function watched(inner, note = () => undefined) {
  const seen = [];
  const submit = (request) => {
    seen.push({ ...request, note: note() });
    return inner.submit(request);
  };
  return Object.assign(new Disk(backendOver(inner, { submit })), { seen });
}
