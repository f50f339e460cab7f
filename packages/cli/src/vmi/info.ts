import { hex, printable } from "@guestio/errors";
import { backedRuns } from "@guestio/guestmem";
import { Linux, type MemoryImage, VmiError, Windows } from "@guestio/vmi";
import { recordText } from "./formats.ts";
import { type GuestFlags, openGuest } from "./guest.ts";
import { write } from "./listing.ts";
import { type Column, type Row, readRow } from "./rows.ts";

const IMAGE_FACTS: Column<MemoryImage>[] = [
  { key: "format", read: (image) => image.format },
  { key: "memory", read: ({ memory }) => backedRuns(memory).reduce((sum, { length }) => sum + length, 0) },
  {
    key: "ranges",
    read: ({ memory }) => backedRuns(memory).map(({ gpa, length }) => `${hex(gpa)}-${hex(gpa + length)}`),
  },
  { key: "cpus", read: ({ cpus }) => cpus.length || undefined },
];

const KERNEL_FACTS: Column<Linux | Windows>[] = [
  { key: "kernelBase", read: (guest) => guest.kernelBase },
  { key: "root", read: (guest) => hex(guest.space.root) },
  { key: "levels", read: (guest) => guest.space.levels },
];

const LINUX_FACTS: Column<Linux>[] = [
  { key: "system", read: () => "linux" },
  { key: "release", read: (linux) => linux.release },
  { key: "version", read: (linux) => linux.version },
  { key: "buildId", read: (linux) => linux.buildId },
  { key: "hostname", read: (linux) => linux.hostname },
  { key: "bootTime", read: (linux) => linux.bootTime },
];

const BUILD_FACTS: Column<Windows["profile"]["build"]>[] = [
  { key: "system", read: () => "windows" },
  { key: "pdb", read: (build) => build?.pdb },
  { key: "buildId", read: (build) => build?.id },
];

async function systemFacts(image: MemoryImage, flags: GuestFlags): Promise<Row[]> {
  try {
    const guest = await openGuest(image, flags);
    const own = guest instanceof Linux ? readRow(LINUX_FACTS, guest) : readRow(BUILD_FACTS, guest.profile.build);
    return [own, readRow(KERNEL_FACTS, guest)];
  } catch (thrown) {
    if (flags.profile !== undefined || !(thrown instanceof VmiError)) throw thrown;
    const build = await Windows.findBuild(image);
    return [build ? readRow(BUILD_FACTS, build) : { values: { system: null }, errors: { system: thrown.message } }];
  }
}

/** A guest whose kernel is not found still has its file described. */
export async function printInfo(image: MemoryImage, flags: GuestFlags): Promise<void> {
  const parts = [readRow(IMAGE_FACTS, image), ...(await systemFacts(image, flags))];
  const merged = <Part extends keyof Row>(part: Part): Row[Part] => Object.assign({}, ...parts.map((row) => row[part]));
  const errors = merged("errors");
  await write(recordText({ values: merged("values"), errors }, flags.json ?? false));
  if (!flags.json) for (const reason of Object.values(errors)) console.error(`guestio: ${printable(reason)}`);
}
