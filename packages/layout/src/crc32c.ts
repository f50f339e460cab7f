const POLYNOMIAL = 0x82f63b78;

/** Eight tables of 256: the nth is the effect of a byte that has n more bytes after it. */
const TABLES = new Int32Array(8 * 256);
for (let index = 0; index < TABLES.length; index++) {
  let crc = index < 256 ? index : (TABLES[index - 256] as number);
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? POLYNOMIAL : 0);
  TABLES[index] = crc;
}

const lookUp = (table: number, bits: number) => TABLES[table * 256 + (bits & 0xff)] as number;

/** CRC-32C of the bytes from `start` up to `end`, without the final inversion, as fio stores it. */
export function crc32c(view: DataView, start: number, end: number): number {
  let crc = -1;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    const low = crc ^ view.getInt32(at, true);
    const high = view.getInt32(at + 4, true);
    crc = lookUp(7, low) ^ lookUp(6, low >>> 8) ^ lookUp(5, low >>> 16) ^ lookUp(4, low >>> 24);
    crc ^= lookUp(3, high) ^ lookUp(2, high >>> 8) ^ lookUp(1, high >>> 16) ^ lookUp(0, high >>> 24);
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ lookUp(0, crc ^ view.getUint8(at));
  return crc >>> 0;
}
