import { type Disk, DiskError, type FileOptions } from "@guestio/disk";
import { shellWord } from "@guestio/errors";
import type { BackingReference } from "@guestio/formats";
import { formatEntry, type ImageFormat } from "./formats.ts";
import type { Location } from "./location.ts";
import { agreedFormat, formatByQemuName, qemuNameOf } from "./names.ts";

/** The most images in one chain, the top one included. */
const MAX_CHAIN_LENGTH = 256;

export interface ChainOptions extends Pick<FileOptions, "direct" | "engine"> {
  readonly trustBacking?: boolean | undefined;
}

/** Opens an image on its file, and below it the backing files that it names. On failure, `file` stays open. */
export function openChain(
  file: Disk,
  format: ImageFormat,
  top: Location | undefined,
  options: ChainOptions,
): Promise<Disk> {
  const { direct, engine, trustBacking } = options;
  const seen = new Set<string>();
  let folder = "";

  async function interpret(bytes: Disk, as: ImageFormat, location: Location | undefined): Promise<Disk> {
    return formatEntry(as).open(bytes, { openBacking: (backing) => openBacking(bytes.name, location, backing) });
  }

  async function openBacking(owner: string, from: Location | undefined, backing: BackingReference): Promise<Disk> {
    const subject = `${owner}: its backing file ${JSON.stringify(backing.name)}`;
    const refusal = (problem: string) => new DiskError("DISK_OPEN_FAILED", `${subject} ${problem}`);
    const explain = (cause: unknown): never => {
      if (!(cause instanceof DiskError)) throw cause;
      throw new DiskError(cause.code, `${subject} is unusable: ${cause.message}`, { cause });
    };
    if (from === undefined) throw refusal("can be found only from a path or a URL");
    if (seen.size === 0) {
      const start = await from.resolve();
      folder = start.folder;
      seen.add(start.identity);
    }
    if (/\p{Cc}/u.test(backing.name)) throw refusal("has a control character in its name");
    const location = from.follow(backing.name);
    const { place, identity } = await location.resolve().catch(explain);
    if (!trustBacking && !place.startsWith(folder)) {
      throw refusal(`is outside ${folder}; if you trust the image, allow that with --trust-backing (trustBacking)`);
    }
    if (seen.has(identity)) throw refusal("is already in the chain, which would never end");
    if (seen.add(identity).size > MAX_CHAIN_LENGTH)
      throw refusal(`makes the chain longer than ${MAX_CHAIN_LENGTH} images`);

    const stated = formatByQemuName(backing.format ?? "");
    if (backing.format && !stated) {
      throw new DiskError(
        "DISK_UNSUPPORTED",
        `${subject} has the format ${JSON.stringify(backing.format)}, which is not supported`,
      );
    }
    const record = (as: ImageFormat) =>
      `"qemu-img rebase -u -F ${qemuNameOf(as)} -b ${shellWord(backing.name)} ${shellWord(owner)}"`;
    const bytes = await location.open({ direct, engine, readOnly: true }).catch(explain);
    try {
      return await interpret(bytes, stated ?? (await agreedFormat(bytes, location.name, record)), location);
    } catch (error) {
      await bytes.close();
      throw error;
    }
  }

  return interpret(file, format, top);
}
