import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";

export const MAX_DESCRIPTOR_SIZE = 2 ** 20;
export const MAX_SIZE = 64 * 2 ** 40;
/** The largest split image, 2 TiB in files of just under 2 GiB, has a few more than half as many. */
const MAX_EXTENTS = 2048;
const MAX_LINE_LENGTH = 4096;
const NO_PARENT = "ffffffff";

const ACCESS = /^(RW|RDONLY|NOACCESS)\s/;
const EXTENT = /^(\w+)\s+(\d+)\s+(\w+)(?:\s+"([^"]+)"(?:\s+(\d+))?(?:\s.*)?)?$/;

/** A line of the descriptor that says where the next part of the disk is. */
export interface ExtentLine {
  readonly access: string;
  readonly size: number;
  /** Such as `FLAT` or `SPARSE`. */
  readonly type: string;
  /** Empty for the type `ZERO`. */
  readonly fileName: string;
  /** Where a flat extent starts in its file. */
  readonly fileOffset: number;
}

export interface Descriptor {
  readonly createType: string | undefined;
  /** It changes when the disk is written, which tells a child that its parent is no longer what it was. */
  readonly contentId: number | undefined;
  readonly parent: { readonly name: string; readonly contentId: number | undefined } | undefined;
  readonly extents: readonly ExtentLine[];
}

/** Reads the text at `offset`, which ends at its first NUL. */
export async function readDescriptor(file: ImageFile, offset: number, length: number): Promise<Descriptor> {
  if (length > MAX_DESCRIPTOR_SIZE) {
    throw file.corrupt(`the descriptor has ${length} bytes, above ${MAX_DESCRIPTOR_SIZE}`);
  }
  const bytes = await file.readBytes(offset, length);
  const end = bytes.indexOf(0);
  const settings = new Map<string, string>();
  const extents: ExtentLine[] = [];
  for (const untrimmed of decode(end < 0 ? bytes : bytes.subarray(0, end)).split(/[\r\n]+/)) {
    const line = untrimmed.trim();
    if (line.startsWith("#")) continue;
    if (line.length > MAX_LINE_LENGTH) throw file.corrupt(`a line of the descriptor is longer than ${MAX_LINE_LENGTH}`);
    const equals = line.indexOf("=");
    if (ACCESS.test(line)) extents.push(parseExtent(file, line));
    else if (equals > 0) settings.set(line.slice(0, equals).trim().toLowerCase(), unquoted(line.slice(equals + 1)));
    // A damaged extent line that was skipped would move all the data after it.
    else if (line !== "") throw file.corrupt(`the descriptor's line ${JSON.stringify(line)} makes no sense`);
  }
  if (extents.length > MAX_EXTENTS) throw file.corrupt(`it has ${extents.length} extents, above ${MAX_EXTENTS}`);
  const parentName = settings.get("parentfilenamehint");
  const parentId = settings.get("parentcid") ?? NO_PARENT;
  if (!parentName && ![undefined, 0, idOf(NO_PARENT)].includes(idOf(parentId))) {
    throw file.corrupt("the descriptor says that it has a parent, but does not name it");
  }
  return {
    createType: settings.get("createtype"),
    contentId: idOf(settings.get("cid")),
    parent: parentName ? { name: parentName, contentId: idOf(parentId) } : undefined,
    extents,
  };
}

/** VMware on Windows writes file names in the system's code page, and says which. */
function decode(bytes: Uint8Array): string {
  const text = new TextDecoder().decode(bytes);
  const [, encoding] = /^encoding ?= ?"([\w-]{1,32})"/m.exec(text) ?? [];
  try {
    return encoding ? new TextDecoder(encoding).decode(bytes) : text;
  } catch {
    return text; // With an unknown encoding, names in ASCII still work.
  }
}

const unquoted = (value: string) => value.trim().replace(/^"(.*)"$/, "$1");

const idOf = (text = "") => (/^[\da-f]{1,8}$/i.test(text) ? Number.parseInt(text, 16) : undefined);

function parseExtent(file: ImageFile, line: string): ExtentLine {
  const [, access = "", sectors, type, fileName = "", firstSector = 0] = EXTENT.exec(line) ?? [];
  const size = Number(sectors) * SECTOR_SIZE;
  const fileOffset = Number(firstSector) * SECTOR_SIZE;
  if (type === undefined || (fileName === "" && type !== "ZERO") || size > MAX_SIZE || fileOffset > MAX_SIZE) {
    throw file.corrupt(`the extent ${JSON.stringify(line)} is malformed, or beyond ${MAX_SIZE} bytes`);
  }
  return { access, size, type, fileName, fileOffset };
}
