import type { Pattern } from "./job.ts";
import type { Value } from "./value.ts";

const PART = /0x([\da-f]+)|"([^"]+)"|(-?\d+)|%o/giy;

/** As in fio, a decimal number is little-endian and as short as it can be, and a negative one has four bytes. */
function bytesOfNumber(number: number, value: Value): number[] {
  if (number !== (number | 0)) value.fail("has a number of more than 32 bits: write it in hex");
  const bytes = [0, 8, 16, 24].map((shift) => (number >>> shift) & 0xff);
  return bytes.slice(0, Math.max(1, bytes.findLastIndex((byte) => byte !== 0) + 1));
}

/** Any run of `0xHEX`, `"text"`, decimal numbers and, if `allowsOffset`, `%o`. */
export function parsePattern(value: Value, allowsOffset: boolean): Pattern {
  const text = value.text();
  const bytes: number[] = [];
  const offsetsAt: number[] = [];
  let parsed = 0;
  for (const [whole, hex, quoted, decimal] of text.matchAll(PART)) {
    parsed += whole.length;
    if (hex !== undefined) bytes.push(...Buffer.from(hex.length % 2 === 0 ? hex : `0${hex}`, "hex"));
    else if (quoted !== undefined) bytes.push(...Buffer.from(quoted));
    else if (decimal !== undefined) bytes.push(...bytesOfNumber(Number(decimal), value));
    else offsetsAt.push(bytes.push(...new Uint8Array(8)) - 8);
  }
  if (text[parsed] === "'") value.fail("cannot come from a file: give its bytes in hex");
  if (parsed < text.length || (offsetsAt.length > 0 && !allowsOffset)) value.expected('like 0xdeadface, "text" or -12');
  return { bytes: Uint8Array.from(bytes), offsetsAt };
}
