import { GuestMemory } from "@guestio/guestmem";
import { Admin, Driver, FUA, Io } from "../../fuzz/src/targets/nvme/driver.ts";
import { Medium } from "../../fuzz/src/targets/nvme/medium.ts";

export {
  Admin,
  ALL_NAMESPACES,
  ENABLED,
  halves,
  Io,
  Register,
  SHUTDOWN,
} from "../../fuzz/src/targets/nvme/driver.ts";
export { eventually, passTurns } from "../../fuzz/src/targets/turns.ts";

/** Memory from here on is free. */
export const DATA = 2 ** 16;

/** Its requests end at once, until a test sets `holds`. */
export function medium(options = {}) {
  return Object.assign(new Medium({ size: 2 ** 16, sectorSize: 512, hasFua: true, ...options }), { holds: false });
}

/** A controller that is enabled, with one pair of IO queues. */
export async function boot(disks, { memory = GuestMemory.allocate(2 ** 24), cqSize = 16, ...options } = {}) {
  const driver = new Driver([disks].flat(), memory, options);
  const guest = {
    driver,
    memory,
    async start() {
      driver.enumerate();
      driver.enable();
      guest.cq = await driver.createCq(1, cqSize);
      guest.sq = await driver.createSq(1, 16, guest.cq);
    },
    submit: (fields) => driver.submit(guest.sq, fields),
    next: () => driver.next(guest.cq),
    /** Gives the status. */
    async io(fields) {
      guest.submit(fields);
      return (await guest.next()).status;
    },
    bytesAt(gpa, length) {
      const bytes = Buffer.alloc(length);
      memory.readAt(gpa, bytes);
      return bytes;
    },
    /** Gives the data of an admin command. */
    async query(fields, length = 4096) {
      const { status } = await driver.admin({ prp1: DATA, ...fields });
      if (status !== 0) throw driver.errors.at(-1);
      return guest.bytesAt(DATA, length);
    },
    log: (id, length, { nsid = 0, retains = false, offset = 0 } = {}) =>
      guest.query(
        { opcode: Admin.getLog, nsid, dwords: [id + (retains ? 0x8000 : 0) + (length / 4 - 1) * 2 ** 16, 0, offset] },
        length,
      ),
    setFeature: (id, value, nsid = 0) => driver.admin({ opcode: Admin.setFeatures, nsid, dwords: [id, value] }),
    getFeature: async (id, selector = 0, nsid = 0) =>
      (await driver.admin({ opcode: Admin.getFeatures, nsid, dwords: [id, selector] })).result,
  };
  await guest.start();
  return guest;
}

const blockCommand =
  (opcode) =>
  (lba, blocks = 1, { fua = false, ...fields } = {}) => ({
    opcode,
    nsid: 1,
    prp1: DATA,
    dwords: [lba % 2 ** 32, Math.floor(lba / 2 ** 32), blocks - 1 + (fua ? FUA : 0)],
    ...fields,
  });

export const [read, write, writeZeroes] = [Io.read, Io.write, Io.writeZeroes].map(blockCommand);
export const flush = (nsid = 1) => ({ opcode: Io.flush, nsid });

/** Puts the list of `[lba, blocks]` in memory. */
export function deallocate(memory, ranges) {
  for (const [index, [lba, blocks]] of ranges.entries()) {
    memory.writeU32(DATA + 16 * index + 4, blocks);
    memory.writeU64(DATA + 16 * index + 8, BigInt(lba));
  }
  return { opcode: Io.deallocate, nsid: 1, prp1: DATA, dwords: [ranges.length - 1, 4] };
}
