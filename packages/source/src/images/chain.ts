import { type Disk, DiskError, type FileOptions } from "@guestio/disk";
import { shellWord } from "@guestio/errors";
import type { BackingReference } from "@guestio/formats";
import { formatEntry, type ImageFormat } from "./formats.ts";
import type { Location } from "./location.ts";
import { agreedFormat, formatByQemuName, qemuNameOf } from "./names.ts";

/** The most images in one chain, the top one included. */
const MAX_CHAIN_LENGTH = 256;
const MAX_EXTENT_FILES = 4096;

/** One image of a chain: its bytes, and the disk that they make with the images below. */
export interface ChainLink {
  readonly file: Disk;
  readonly format: ImageFormat;
  readonly disk: Disk;
}

export interface ChainOptions extends Pick<FileOptions, "direct" | "engine"> {
  readonly trustBacking?: boolean | undefined;
  /** Told of each image once it is open, from the bottom up. */
  readonly onOpened?: ((link: ChainLink) => void) | undefined;
}

/** A name in an image, which is to lead to another file. */
class Link {
  readonly subject: string;
  readonly name: string;

  constructor(owner: string, role: "backing file" | "extent", name: string) {
    this.subject = `${owner}: its ${role} ${JSON.stringify(name)}`;
    this.name = name;
  }

  refusal(problem: string): DiskError {
    return new DiskError("DISK_OPEN_FAILED", `${this.subject} ${problem}`);
  }

  readonly explain = (cause: unknown): never => {
    if (!(cause instanceof DiskError)) throw cause;
    throw new DiskError(cause.code, `${this.subject} is unusable: ${cause.message}`, { cause });
  };
}

/** Opens an image on its file, with the extents and backing files that it names. On failure, `file` stays open. */
export function openChain(
  file: Disk,
  format: ImageFormat,
  top: Location | undefined,
  options: ChainOptions,
): Promise<Disk> {
  const { direct, engine, trustBacking } = options;
  const seen = new Set<string>();
  let folder = "";
  let extentFiles = 0;

  async function interpret(bytes: Disk, as: ImageFormat, location: Location | undefined): Promise<Disk> {
    const disk = await formatEntry(as).open(bytes, {
      openBacking: (backing) => openBacking(bytes.name, location, backing),
      openExtent: (name) => openExtent(new Link(bytes.name, "extent", name), location),
    });
    options.onOpened?.({ file: bytes, format: as, disk });
    return disk;
  }

  /** Where a name leads, if an image may lead there. */
  async function confine(link: Link, from: Location | undefined) {
    if (from === undefined) throw link.refusal("can be found only from a path or a URL");
    if (seen.size === 0) {
      const start = await from.resolve();
      folder = start.folder;
      seen.add(start.identity);
    }
    if (/\p{Cc}/u.test(link.name)) throw link.refusal("has a control character in its name");
    const location = from.follow(link.name);
    const { place, identity } = await location.resolve().catch(link.explain);
    if (!trustBacking && !place.startsWith(folder)) {
      throw link.refusal(
        `is outside ${folder}; if you trust the image, allow that with --trust-backing (trustBacking)`,
      );
    }
    if (seen.has(identity)) throw link.refusal("is already in the chain, which would never end");
    return { location, identity };
  }

  async function openExtent(link: Link, from: Location | undefined): Promise<Disk> {
    const { location } = await confine(link, from);
    if (++extentFiles > MAX_EXTENT_FILES) throw link.refusal(`gives the chain more than ${MAX_EXTENT_FILES} of them`);
    return location.open({ direct, engine, readOnly: true }).catch(link.explain);
  }

  async function openBacking(owner: string, from: Location | undefined, backing: BackingReference): Promise<Disk> {
    const link = new Link(owner, "backing file", backing.name);
    const { location, identity } = await confine(link, from);
    if (seen.add(identity).size > MAX_CHAIN_LENGTH) {
      throw link.refusal(`makes the chain longer than ${MAX_CHAIN_LENGTH} images`);
    }

    const stated = formatByQemuName(backing.format ?? "");
    if (backing.format && !stated) {
      throw new DiskError(
        "DISK_UNSUPPORTED",
        `${link.subject} has the format ${JSON.stringify(backing.format)}, which is not supported`,
      );
    }
    const record = (as: ImageFormat) =>
      `"guestio image rebase -u -F ${qemuNameOf(as)} -b ${shellWord(backing.name)} ${shellWord(owner)}"`;
    const bytes = await location.open({ direct, engine, readOnly: true }).catch(link.explain);
    try {
      return await interpret(bytes, stated ?? (await agreedFormat(bytes, location.name, record)), location);
    } catch (error) {
      await bytes.close();
      throw error;
    }
  }

  return interpret(file, format, top);
}
