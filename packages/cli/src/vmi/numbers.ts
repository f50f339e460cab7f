import { invalidArgument } from "@guestio/errors";
import { parseSize } from "@guestio/source";

/** Digits with a zero before them are how debuggers print hex, so they are not taken for decimal. */
const INTEGER = /^(0x[\da-f]+|[1-9]\d*|0)$/i;

export function parseInteger(what: string, text: string, bits: number): bigint {
  const digits = text.trim().replace(/(?<=[\da-f])[`_](?=[\da-f])/gi, "");
  if (INTEGER.test(digits) && BigInt(digits) < 1n << BigInt(bits)) return BigInt(digits);
  throw invalidArgument(`${what} takes up to ${bits} bits in decimal, or in hex after 0x, not ${JSON.stringify(text)}`);
}

/** A size such as `4k`, or a number in hex. */
export const parseLength = (text: string): number =>
  /^\s*0x/i.test(text) ? Number(parseInteger("the length", text, 52)) : parseSize(text);
