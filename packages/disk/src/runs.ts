/** Adjacent blocks of a buffer, in bytes from its start. */
interface BlockRun {
  readonly offset: number;
  readonly length: number;
}

/** As long as the longest block so far. Nothing writes it, so it takes no RAM. */
let zeroes = Buffer.alloc(0);

/** The runs of blocks, among the first `length` bytes, of which `isWanted` holds. The last block may be short. */
export function runsWhere(
  length: number,
  blockSize: number,
  isWanted: (start: number, end: number) => boolean,
): BlockRun[] {
  const runs: { offset: number; length: number }[] = [];
  for (let start = 0; start < length; start += blockSize) {
    const end = Math.min(length, start + blockSize);
    if (!isWanted(start, end)) continue;
    const last = runs.at(-1);
    if (last && last.offset + last.length === start) last.length += end - start;
    else runs.push({ offset: start, length: end - start });
  }
  return runs;
}

/** The runs of blocks that are not all zeroes. */
export function dataRunsOf(bytes: Uint8Array, blockSize: number): BlockRun[] {
  if (zeroes.length < blockSize) zeroes = Buffer.alloc(blockSize);
  // Most data shows itself in its first byte, which spares a call.
  const hasData = (start: number, end: number) =>
    bytes[start] !== 0 || zeroes.compare(bytes, start, end, 0, end - start) !== 0;
  return runsWhere(bytes.length, blockSize, hasData);
}
