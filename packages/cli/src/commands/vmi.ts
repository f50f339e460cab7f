import { parseSize } from "@guestio/source";
import { Linux, type MemoryImage } from "@guestio/vmi";
import { type Command, Option } from "commander";
import { type AddressFlags, parseTarget, printBytes, printTranslation, type Target } from "../vmi/addresses.ts";
import { type GuestFlags, requireGuest, withImage } from "../vmi/guest.ts";
import { printInfo } from "../vmi/info.ts";
import { LINUX_LISTS } from "../vmi/linux-lists.ts";
import { Listing } from "../vmi/listing.ts";
import type { ListName } from "../vmi/lists.ts";
import { parseInteger, parseLength } from "../vmi/numbers.ts";
import { WINDOWS_LISTS } from "../vmi/windows-lists.ts";

const LISTS: readonly (readonly [ListName, string])[] = [
  ["ps", "list processes"],
  ["threads", "list threads"],
  ["regions", "list regions of virtual memory"],
  ["handles", "list open files and handles"],
  ["modules", "list the kernel's modules or drivers"],
];
const DEFAULT_LENGTH = 256;

async function printList(name: ListName, image: MemoryImage, flags: GuestFlags): Promise<void> {
  const guest = await requireGuest(image, flags);
  const listing = new Listing(image, flags.json ?? false);
  try {
    if (guest instanceof Linux) await LINUX_LISTS[name](listing, guest, flags.pid);
    else await WINDOWS_LISTS[name](listing, guest, flags.pid);
  } finally {
    listing.printNotes();
  }
}

const numberOption = (flag: string, description: string) =>
  new Option(`${flag} <n>`, description).argParser((text) => Number(parseInteger(flag, text, 32)));
const addressOption = (flag: string, description: string) =>
  new Option(`${flag} <address>`, description).argParser((text) => parseInteger(flag, text, 64));

function imageCommand(parent: Command, name: string, summary: string): Command {
  return parent
    .command(name)
    .description(summary)
    .argument("<image>", "an ELF core from dump-guest-memory, a LiME capture, a raw image, or QEMU's RAM file")
    .option("--profile <file>", "for Windows, the kernel's Volatility 3 symbol table, .json or .json.xz")
    .addOption(addressOption("--dtb", "the translation root (default: searched for)"))
    .addOption(addressOption("--kernel-base", "for Windows, the kernel's base (default: searched for)"))
    .addOption(new Option("--levels <n>", "the levels of paging (default: detected)").choices(["4", "5"]))
    .addOption(new Option("--format <name>", "the image's format (default: detected)").choices(["raw", "elf", "lime"]))
    .addOption(new Option("--machine <name>", "the image is the RAM file of this QEMU machine").choices(["q35", "pc"]))
    .option("--low-memory <size>", "the image is a RAM file, of which this much lies below 4 GiB", parseSize);
}

function addressCommand(parent: Command, name: string, summary: string): Command {
  return imageCommand(parent, name, summary)
    .argument("<address>", "a number, or a symbol of the kernel such as init_task+0x10", parseTarget)
    .addOption(numberOption("--pid", "use the addresses of this process (default: the kernel's)"))
    .addOption(numberOption("--cpu", "use the addresses of this processor of a core").conflicts(["pid", "dtb"]));
}

export function define(command: Command): void {
  command.description("Look inside the memory of an x86-64 guest: Linux from 6.0, or Windows with a profile.");
  imageCommand(command, "info", "describe the image, and the system that runs in it")
    .option("--json", "print an object")
    .action((path: string, flags: GuestFlags) => withImage(path, flags, (image) => printInfo(image, flags)));
  for (const [name, summary] of LISTS) {
    const list = imageCommand(command, name, summary);
    if (name !== "modules") list.addOption(numberOption("--pid", "only this process"));
    list
      .option("--json", "print an array of objects, with addresses as hex strings")
      .action((path: string, flags: GuestFlags) => withImage(path, flags, (image) => printList(name, image, flags)));
  }
  addressCommand(command, "translate", "give the physical address behind a virtual one")
    .option("--json", "print an object")
    .action((path: string, target: Target, flags: AddressFlags) =>
      withImage(path, flags, (image) => printTranslation(image, target, flags)),
    );
  addressCommand(command, "read", "print the bytes at an address")
    .argument("[length]", "how many bytes, such as 64, 0x40 or 4k", parseLength, DEFAULT_LENGTH)
    .addOption(new Option("--physical", "the address is a physical one").conflicts(["pid", "cpu", "dtb"]))
    .option("--raw", "write the bytes themselves, and not a hex dump")
    .action((path: string, target: Target, length: number, flags: AddressFlags) =>
      withImage(path, flags, (image) => printBytes(image, target, length, flags)),
    );
}
