import type { MemoryError, Piece, Run } from "@guestio/guestmem";
import { type BuiltMemory, expectBytes, expectOutcome, expectSame, lengthOfRanges, noise } from "@guestio/testing";

const GUARD_LENGTH = 8;
const GUARD = 0xa5;

/** Runs `action`, which must fail where the model says, or else succeed. Gives whether it succeeded. */
export function expectAccess(
  { model }: BuiltMemory,
  what: string,
  runs: readonly Run[],
  forWrite: boolean,
  action: () => void,
): boolean {
  const fault = model.faultOf(runs, forWrite);
  let blamed: number | undefined;
  const succeeded = expectOutcome(what, fault?.code, () => {
    try {
      action();
    } catch (error) {
      blamed = (error as MemoryError).gpa;
      throw error;
    }
  });
  expectSame(`the address that ${what} blames`, blamed, fault?.gpa);
  return succeeded;
}

/** `read` gets an array that lies between guard bytes. */
export function expectRead(built: BuiltMemory, what: string, runs: Run[], read: (into: Uint8Array) => void): boolean {
  const guarded = new Uint8Array(lengthOfRanges(runs) + 2 * GUARD_LENGTH).fill(GUARD);
  const expected = guarded.slice();
  const succeeded = expectAccess(built, what, runs, false, () => read(guarded.subarray(GUARD_LENGTH, -GUARD_LENGTH)));
  if (succeeded) expected.set(built.model.read(runs), GUARD_LENGTH);
  expectBytes(`the result of ${what}, with ${GUARD_LENGTH} guard bytes before it,`, guarded, expected);
  return succeeded;
}

export function expectWrite(
  built: BuiltMemory,
  what: string,
  runs: Run[],
  bytes: Uint8Array,
  write: (bytes: Uint8Array) => void,
): boolean {
  const succeeded = expectAccess(built, what, runs, true, () => write(bytes));
  if (succeeded) built.model.write(runs, bytes);
  built.verify();
  return succeeded;
}

/** The pieces of a lock must be the very bytes of the runs: what is written to them shows in the memory. */
function expectPieces(built: BuiltMemory, runs: Run[], pieces: readonly Piece[], forWrite: boolean): void {
  const expected = built.model.read(runs);
  expectBytes("a lock's pieces", Buffer.concat(pieces.map(({ bytes }) => bytes)), expected);
  expectSame("the length of a lock", lengthOfRanges(pieces), expected.length);
  if (!forWrite) return;
  const fresh = noise(expected.length, expected.length);
  let done = 0;
  for (const { bytes, length } of pieces) {
    bytes.set(fresh.subarray(done, done + length));
    done += length;
  }
  built.model.write(runs, fresh);
}

/** `lock` must fail as the model says, and otherwise give the right pieces. */
export function expectLock(
  built: BuiltMemory,
  runs: Run[],
  forWrite: boolean,
  lock: () => { readonly pieces: readonly Piece[]; unlock(): void },
): void {
  const use = () => {
    const locked = lock();
    expectPieces(built, runs, locked.pieces, forWrite);
    locked.unlock();
    locked.unlock();
  };
  if (built.model.faultOf(runs, forWrite) || built.model.isLockable(runs))
    expectAccess(built, "a lock", runs, forWrite, use);
  else expectOutcome("a lock of unmapped memory", "MEMORY_NOT_LOCKABLE", use);
  built.verify();
}
