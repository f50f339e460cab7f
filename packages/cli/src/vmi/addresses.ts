// `translate` and `read`.
import { codeOf, GuestioError, hex, invalidArgument } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import {
  AddressSpace,
  type Linux,
  type LinuxProcess,
  type MemoryImage,
  type Windows,
  type WindowsProcess,
} from "@guestio/vmi";
import { recordText } from "./formats.ts";
import { type GuestFlags, isKernelMissing, levelsOf, openGuest, requireGuest } from "./guest.ts";
import { write } from "./listing.ts";
import { processOf } from "./lists.ts";
import { parseInteger } from "./numbers.ts";

export interface AddressFlags extends GuestFlags {
  readonly cpu?: number;
  readonly physical?: boolean;
  readonly raw?: boolean;
}

export interface Target {
  readonly symbol: string | undefined;
  /** The address itself, or the distance from the symbol. */
  readonly offset: bigint;
}

const BYTES_PER_LINE = 16;
const BATCH_SIZE = 2 ** 16;

/** A number, a symbol, or a symbol and a distance: `init_task+0x10`. */
export function parseTarget(text: string): Target {
  const [, symbol, offset = "0"] = /^([a-z_][\w.$]*)\s*(?:\+(.+))?$/i.exec(text.trim()) ?? [];
  // Debuggers print a kernel address without 0x, and it would pass for a name.
  const isNumber = symbol === undefined || /^[\da-f]{16}$/i.test(symbol);
  return { symbol: isNumber ? undefined : symbol, offset: parseInteger("the address", isNumber ? text : offset, 64) };
}

function spaceIn(guest: Linux | Windows, pid: number | undefined): AddressSpace {
  if (pid === undefined) return guest.space;
  const options = { onDamage: (error: Error) => console.error(`guestio: ${error.message}`) };
  const { space } = processOf<LinuxProcess | WindowsProcess>(guest, pid, options);
  // A kernel thread has the kernel's addresses, and no others.
  return space ?? guest.space;
}

/** The space that the flags name without the help of a kernel. */
function statedSpace(image: MemoryImage, flags: AddressFlags): AddressSpace | undefined {
  if (flags.cpu !== undefined) return image.addressSpace(flags.cpu);
  if (flags.dtb === undefined || flags.profile !== undefined || flags.pid !== undefined) return undefined;
  const levels = levelsOf(flags) ?? (image.cpus.length > 0 ? image.addressSpace().levels : 4);
  return new AddressSpace(image.memory, flags.dtb, { levels });
}

async function locate(image: MemoryImage, { symbol, offset }: Target, flags: AddressFlags) {
  const stated = statedSpace(image, flags);
  if (symbol === undefined && stated) return { space: stated, address: offset };
  const mayUseCpu = image.cpus.length > 0 && (symbol ?? flags.pid ?? flags.profile) === undefined;
  try {
    const guest = await (mayUseCpu ? openGuest : requireGuest)(image, flags);
    const address = BigInt.asUintN(64, (symbol === undefined ? 0n : guest.symbol(symbol)) + offset);
    return { space: flags.cpu === undefined ? spaceIn(guest, flags.pid) : image.addressSpace(flags.cpu), address };
  } catch (thrown) {
    if (!mayUseCpu || !(isKernelMissing(thrown) || codeOf(thrown) === "VMI_BAD_PROFILE")) throw thrown;
    console.error("guestio: no kernel that can be read was found, so these are the addresses of processor 0");
    return { space: image.addressSpace(), address: offset };
  }
}

export async function printTranslation(image: MemoryImage, target: Target, flags: AddressFlags): Promise<void> {
  const { space, address } = await locate(image, target, flags);
  const { gpa, pageSize, level, entry } = space.walk(address);
  const values = { address: hex(address), gpa: hex(gpa), pageSize, level, entry: hex(entry), root: hex(space.root) };
  await write(recordText({ values, errors: {} }, flags.json ?? false));
}

function hexDump(start: bigint, bytes: Buffer): string {
  let text = "";
  for (let at = 0; at < bytes.length; at += BYTES_PER_LINE) {
    const line = bytes.subarray(at, at + BYTES_PER_LINE);
    const address = BigInt.asUintN(64, start + BigInt(at))
      .toString(16)
      .padStart(16, "0");
    const digits = line
      .toString("hex")
      .replace(/../g, "$& ")
      .padEnd(3 * BYTES_PER_LINE);
    text += `${address}  ${digits} ${line.toString("latin1").replace(/[^ -~]/g, ".")}\n`;
  }
  return text;
}

function physicalReader({ memory }: MemoryImage, { symbol, offset }: Target) {
  if (symbol !== undefined) throw invalidArgument(`--physical takes a number, and not the symbol ${symbol}`);
  if (offset >= memory.size) {
    throw new GuestioError("VMI_UNREADABLE", `${memory.name}: ${hex(offset)} is beyond its end, ${hex(memory.size)}`);
  }
  return { space: { readAt: (gpa: bigint, into: Uint8Array) => memory.readAt(Number(gpa), into) }, address: offset };
}

/** Prints all the bytes before the first page that is missing, and then fails. It never makes bytes up. */
export async function printBytes(image: MemoryImage, target: Target, length: number, flags: AddressFlags) {
  if (flags.raw && process.stdout.isTTY) throw invalidArgument("--raw is for a file or a pipe, and not for a terminal");
  const { space, address } = flags.physical ? physicalReader(image, target) : await locate(image, target, flags);
  for (let done = 0, isWanted = true; done < length && isWanted; done += BATCH_SIZE) {
    const start = address + BigInt(done);
    const batch = Buffer.alloc(Math.min(BATCH_SIZE, length - done));
    let filled = 0;
    try {
      while (filled < batch.length) {
        const next = start + BigInt(filled);
        const part = batch.subarray(filled, filled + PAGE_SIZE - Number(next % BigInt(PAGE_SIZE)));
        space.readAt(next, part);
        filled += part.length;
      }
    } finally {
      const bytes = batch.subarray(0, filled);
      isWanted = await write(flags.raw ? bytes : hexDump(start, bytes));
    }
  }
}
