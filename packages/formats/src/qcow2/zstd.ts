import type { ZSTDDecoder } from "zstddec";
import { viewOf } from "../image-file.ts";

const MAGIC = 0xfd2f_b528;
const BLOCK_HEADER_SIZE = 3;
const CHECKSUM_SIZE = 4;
const RUN_LENGTH_BLOCK = 1;

let loading: Promise<ZSTDDecoder> | undefined;

async function loadDecoder(): Promise<ZSTDDecoder> {
  const decoder = new (await import("zstddec")).ZSTDDecoder();
  await decoder.init();
  return decoder;
}

/** The length of the frame that `bytes` start with (RFC 8878, section 3.1.1). */
function frameLength(bytes: Uint8Array): number {
  const view = viewOf(bytes);
  if (bytes.length < 5 || view.getUint32(0, true) !== MAGIC) throw new Error("it is no zstd frame");
  const flags = view.getUint8(4);
  const isSingleSegment = (flags & 0x20) !== 0;
  const dictionaryIdSize = (1 << (flags & 3)) >> 1;
  const contentSizeSize = flags >> 6 === 0 ? Number(isSingleSegment) : 1 << (flags >> 6);
  let at = 5 + Number(!isSingleSegment) + dictionaryIdSize + contentSizeSize;
  while (at + BLOCK_HEADER_SIZE <= bytes.length) {
    const block = view.getUint16(at, true) | (view.getUint8(at + 2) << 16);
    at += BLOCK_HEADER_SIZE + (((block >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : block >> 3);
    const isLast = (block & 1) !== 0;
    if (isLast) return at + (flags & 4 ? CHECKSUM_SIZE : 0);
  }
  throw new Error("its zstd frame has no end");
}

/**
 * Decodes the frame that `bytes` start with, to at most `limit` bytes; a bad or longer frame gives none.
 * The frame is cut out first, because the next cluster's follows it in the same sector.
 */
export async function decodeZstdFrame(bytes: Uint8Array, limit: number): Promise<Uint8Array> {
  const frame = bytes.subarray(0, frameLength(bytes));
  loading ??= loadDecoder();
  return (await loading).decode(frame, limit);
}
