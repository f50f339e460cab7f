import type { ZSTDDecoder } from "zstddec";
import { viewOf } from "../image-file.ts";

const MAGIC = 0xfd2f_b528;
/** Any value may stand in its low four bits. */
const SKIPPABLE_MAGIC = 0x184d_2a50;
const SKIPPABLE_HEADER_SIZE = 8;
/** One for each sector of the largest cluster. */
const MAX_FRAMES = 4096;
const MAX_EMPTY_FRAMES = 16;
const BLOCK_HEADER_SIZE = 3;
const CHECKSUM_SIZE = 4;
const RUN_LENGTH_BLOCK = 1;

let loading: Promise<ZSTDDecoder> | undefined;

async function loadDecoder(): Promise<ZSTDDecoder> {
  const decoder = new (await import("zstddec")).ZSTDDecoder();
  await decoder.init();
  return decoder;
}

/** The length of the frame that `bytes` start with (RFC 8878, sections 3.1.1 and 3.1.2). */
function frameLength(bytes: Uint8Array): number {
  const view = viewOf(bytes);
  if (bytes.length >= SKIPPABLE_HEADER_SIZE && view.getUint32(0, true) >>> 4 === SKIPPABLE_MAGIC >>> 4) {
    return SKIPPABLE_HEADER_SIZE + view.getUint32(4, true);
  }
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
 * Decodes the frames that `bytes` start with until they have given `limit` bytes. It gives fewer if one is bad, or goes
 * beyond the limit, as QEMU refuses that too. Each is cut out first, because the next cluster's follow in the same sector.
 */
export async function decodeZstd(bytes: Uint8Array, limit: number): Promise<Uint8Array> {
  loading ??= loadDecoder();
  const decoder = await loading;
  const parts: Uint8Array[] = [];
  let [decoded, emptyFrames] = [0, 0];
  for (let start = 0, end = 0, frames = 0; decoded < limit; frames++) {
    if (frames === MAX_FRAMES) throw new Error(`it has more than ${MAX_FRAMES} zstd frames`);
    end += frameLength(bytes.subarray(end));
    const part = decoder.decode(bytes.subarray(start, end), limit - decoded);
    if (part.length === limit) return part;
    if (part.length === 0) {
      // The decoder gives nothing for a bad frame, as for an empty one. With the next frame, only a bad one still does.
      if (++emptyFrames > MAX_EMPTY_FRAMES) break;
      continue;
    }
    parts.push(part);
    decoded += part.length;
    start = end;
  }
  return Buffer.concat(parts);
}
