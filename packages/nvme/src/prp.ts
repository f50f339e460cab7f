// Section 4.3. A command names its first page, and then its second page or a list of all the others:
//
//     PRP1 -> page, from any dword on
//     PRP2 -> | page | page | ... | next list | -> | page | page | ...
import { hex } from "@guestio/errors";
import { NOT_WRITABLE, PAGE_SIZE, PagedRange, type PlainAccess, RequestBuffers, WRITABLE } from "@guestio/guestmem";
import { type Command, PRP1, PRP2 } from "./command.ts";
import { invalidField, refusal } from "./errors.ts";
import { MAX_TRANSFER, Status } from "./protocol.ts";

const ENTRY_SIZE = 8;
const ADDRESS_LIMIT = 2 ** 53 - PAGE_SIZE;

/** The pages of the command being read. `PagedRange` copies them. */
const pages = new Float64Array(MAX_TRANSFER / PAGE_SIZE + 1);

/** The `length` bytes of guest memory that a command names. Only the page numbers are copied. */
export function buffersOf(command: Command, access: PlainAccess, length: number, writable: boolean): RequestBuffers {
  return new RequestBuffers(access.memory, rangeOf(command, access, length), writable ? WRITABLE : NOT_WRITABLE);
}

function rangeOf(command: Command, access: PlainAccess, length: number): PagedRange {
  // Section 5.15.2.2, MDTS.
  if (length > MAX_TRANSFER) throw tooLong(length);
  const start = checked(command.qword(PRP1), 4);
  const first = Math.floor(start / PAGE_SIZE);
  const offset = start - first * PAGE_SIZE;
  const count = Math.ceil((offset + length) / PAGE_SIZE);
  if (count === 1) return PagedRange.contiguous(start, length);

  pages[0] = first;
  if (count === 2) pages[1] = checked(command.qword(PRP2), PAGE_SIZE) / PAGE_SIZE;
  else readList(access, checked(command.qword(PRP2), ENTRY_SIZE), count);
  for (let index = 1; index < count; index++) {
    if (pages[index] !== first + index) return new PagedRange(offset, length, pages.subarray(0, count));
  }
  return PagedRange.contiguous(start, length);
}

/** Every list but the first starts a page, and so holds 511 pages or all that are left. A loop of lists therefore ends. */
function readList(access: PlainAccess, start: number, count: number): void {
  let at = start;
  let end = (Math.floor(start / PAGE_SIZE) + 1) * PAGE_SIZE;
  for (let index = 1; index < count; ) {
    const address = checked(access.readU32(at) + access.readU32(at + 4) * 2 ** 32, PAGE_SIZE);
    at += ENTRY_SIZE;
    if (at === end && index < count - 1) {
      at = address;
      end = address + PAGE_SIZE;
    } else {
      pages[index++] = address / PAGE_SIZE;
    }
  }
}

function checked(address: number, alignment: number): number {
  if (address < ADDRESS_LIMIT && Number.isInteger(address / alignment)) return address;
  throw badEntry(address, alignment);
}

function badEntry(address: number, alignment: number): Error {
  if (address >= ADDRESS_LIMIT) return refusal(Status.dataTransferError, "a PRP entry points beyond any memory");
  return refusal(Status.invalidPrpOffset, `the PRP entry ${hex(address)} is no multiple of ${alignment}`);
}

const tooLong = (length: number) => invalidField(`a command moves at most ${MAX_TRANSFER} bytes, not ${length}`);
