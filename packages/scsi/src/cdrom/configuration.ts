// GET CONFIGURATION: MMC-6, section 6.5, with the features of section 5.3.
import { bigEndian, counted, join, zeroes } from "../bytes.ts";
import { invalidField } from "../sense.ts";
import type { Task } from "../task.ts";
import { BLOCK_SIZE, type Drive, MECHANISM } from "./drive.ts";

const Profile = { dvd: 0x0010, cd: 0x0008 } as const;
const Request = { all: 0, current: 1, one: 2 } as const;
const SCSI_INTERFACE = 1;
const HAS_ERROR_RECOVERY_PAGE = 1;

interface Feature {
  readonly code: number;
  /** A feature without it is persistent, which is always current. */
  readonly isCurrent?: boolean;
  readonly data: Uint8Array;
}

/** Each is in its first version, which claims the least. */
function featuresOf({ loaded }: Drive): Feature[] {
  const profiles = (["dvd", "cd"] as const).map((kind) =>
    join(bigEndian(Profile[kind], 2), Number(kind === loaded), 0),
  );
  const blocking = bigEndian(loaded === "dvd" ? 16 : 1, 2);
  const readable = join(bigEndian(BLOCK_SIZE, 4), blocking, HAS_ERROR_RECOVERY_PAGE, 0);
  return Object.values({
    profileList: { code: 0x0000, data: join(...profiles) },
    core: { code: 0x0001, data: bigEndian(SCSI_INTERFACE, 4) },
    morphing: { code: 0x0002, data: zeroes(4) },
    removableMedium: { code: 0x0003, data: join(MECHANISM, zeroes(3)) },
    randomReadable: { code: 0x0010, isCurrent: loaded !== undefined, data: readable },
    cdRead: { code: 0x001e, isCurrent: loaded === "cd", data: zeroes(4) },
    dvdRead: { code: 0x001f, isCurrent: loaded === "dvd", data: zeroes(0) },
  });
}

export function configuration(drive: Drive, task: Task): Uint8Array {
  const [request, first] = [task.flags & 3, task.field(2, 2)];
  if (request > Request.one) throw invalidField(1);
  const descriptors = featuresOf(drive)
    .filter(({ code }) => (request === Request.one ? code === first : code >= first))
    .filter(({ isCurrent = true }) => isCurrent || request !== Request.current)
    .map(({ code, isCurrent, data }) =>
      join(bigEndian(code, 2), isCurrent === undefined ? 0b11 : Number(isCurrent), counted(1, data)),
    );
  return counted(4, zeroes(2), bigEndian(drive.loaded ? Profile[drive.loaded] : 0, 2), ...descriptors);
}
