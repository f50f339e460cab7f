import { codeOf, invalidArgument, printable } from "@guestio/errors";
import { Linux, MemoryImage, type MemoryImageOptions, Profile, Windows } from "@guestio/vmi";

export interface GuestFlags extends MemoryImageOptions {
  readonly profile?: string;
  readonly dtb?: bigint;
  readonly kernelBase?: bigint;
  readonly levels?: "4" | "5";
  readonly pid?: number;
  readonly json?: boolean;
}

export const levelsOf = ({ levels }: GuestFlags) => levels && (Number(levels) as 4 | 5);

export const isKernelMissing = (thrown: unknown) => codeOf(thrown) === "VMI_NO_KERNEL";

export async function withImage(
  path: string,
  { format, machine, lowMemory }: GuestFlags,
  use: (image: MemoryImage) => Promise<void>,
): Promise<void> {
  const image = await MemoryImage.open(path, { format, machine, lowMemory });
  try {
    await use(image);
  } finally {
    await image.close();
  }
}

/** Windows if there is a profile, and Linux otherwise. */
export async function openGuest(image: MemoryImage, flags: GuestFlags): Promise<Linux | Windows> {
  const { profile, dtb: root, kernelBase } = flags;
  const levels = levelsOf(flags);
  if (profile !== undefined) return Windows.open(image, await Profile.load(profile), { root, kernelBase, levels });
  if (kernelBase !== undefined || levels !== undefined) {
    throw invalidArgument(`${levels ? "--levels" : "--kernel-base"} needs --profile here: Linux states its own`);
  }
  return Linux.open(image, { root });
}

/** The same, but a Windows guest without its profile is told from a guest without a kernel. */
export async function requireGuest(image: MemoryImage, flags: GuestFlags): Promise<Linux | Windows> {
  try {
    return await openGuest(image, flags);
  } catch (thrown) {
    const build = flags.profile === undefined && isKernelMissing(thrown) ? await Windows.findBuild(image) : undefined;
    if (build === undefined) throw thrown;
    throw invalidArgument(
      `${image.memory.name}: Windows needs --profile with the table of ${printable(build.pdb)} ${build.id}`,
    );
  }
}
