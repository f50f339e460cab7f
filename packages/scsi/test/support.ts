import { Disk } from "@guestio/disk";
import { expect } from "vitest";
import { ScsiDisk } from "../src/index.ts";

export const bytesOf = (text) => Uint8Array.from(Buffer.from(text.replaceAll(" ", ""), "hex"));
export const hexOf = (bytes) => Buffer.from(bytes).toString("hex");
export const field = (value, size) => value.toString(16).padStart(2 * size, "0");
/** No two sectors alike. */
export function pattern(length, seed = 0) {
  const period = Uint8Array.from({ length: 251 }, (_, index) => (index + seed) % 251);
  return new Uint8Array(Buffer.alloc(length, period));
}

/** "good", "overrun", or the sense key, code and qualifier, as in "5/24/00". */
export function outcomeOf({ status, sense, overrun }) {
  if (status === 0) return "good";
  return overrun ? "overrun" : `${sense[2].toString(16)}/${field(sense[12], 1)}/${field(sense[13], 1)}`;
}

/** A command with a range of blocks. Its operation code gives its length. */
export function ranged(code, lba, count, flags = 0) {
  const start = field(code, 1) + field(flags, 1);
  if (code < 0x20) return `${field(code, 1)} ${field(lba, 3)} ${field(count, 1)} 00`;
  if (code < 0x80) return `${start} ${field(lba, 4)} 00 ${field(count, 2)} 00`;
  return `${start} ${field(lba, code < 0xa0 ? 8 : 4)} ${field(count, 4)} 00 00`;
}

export const TEST_UNIT_READY = "00 00 00 00 00 00";
export const SYNCHRONIZE = ranged(0x35, 0, 0);

/** An initiator whose CDBs are hexadecimal text. */
export function initiatorOf(execute) {
  const send = async (cdb, dataOut) =>
    outcomeOf(await execute(bytesOf(cdb), { dataOut: typeof dataOut === "string" ? bytesOf(dataOut) : dataOut }));
  async function receive(cdb, room = 8192) {
    const dataIn = new Uint8Array(room).fill(0xee);
    const result = await execute(bytesOf(cdb), { dataIn });
    expect(dataIn.subarray(result.transferred).every((byte) => byte === 0xee)).toBe(true);
    return { ...result, outcome: outcomeOf(result), data: Buffer.from(dataIn.subarray(0, result.transferred)) };
  }
  async function ask(cdb) {
    const { outcome, data } = await receive(cdb);
    expect(outcome, cdb).toBe("good");
    return data;
  }
  return { send, receive, ask };
}

export const driverOf = (unit) => ({ unit, ...initiatorOf((cdb, data) => unit.execute(cdb, data)) });

/** A `ScsiDisk` over `bytes` that lists its disk's `requests`. `before` sees each first, and may throw or wait. */
export function testDisk({ size = 2 ** 18, supports = ["fua", "discard", "writeZeroes"], serial, ...geometry } = {}) {
  const store = { bytes: pattern(Math.min(size, 2 ** 20)), requests: [], before() {} };
  store.geometry = { size, sectorSize: 512, readOnly: false, afterDiscard: "zeroes", ...geometry };
  const disk = new Disk({
    get geometry() {
      return store.geometry;
    },
    supports,
    async submit({ buffers, ...request }) {
      store.requests.push(buffers ? { ...request, length: buffers.length } : request);
      await store.before(request);
      const part = store.bytes.subarray(request.offset, request.offset + (buffers ?? request).length);
      if (request.kind === "read") buffers.writeAt(0, part);
      else if (request.kind === "write") buffers.readAt(0, part);
      else if (request.kind !== "flush") part.fill(0);
    },
    close() {},
  });
  /** The requests since the last call, as words. */
  store.take = () => store.requests.splice(0).map(({ kind, fua }) => (fua ? `${kind}+fua` : kind));
  return Object.assign(store, { disk }, driverOf(new ScsiDisk(disk, { serial })));
}

export const selectCache = (isOn) => ["15 10 0000 18 00", `00000000 08 12 ${isOn ? "04" : "00"}${"00".repeat(17)}`];

export function unmapping(...ranges) {
  const list = ranges.map(([lba, count]) => `${field(lba, 8)}${field(count, 4)}00000000`).join("");
  const length = 16 * ranges.length;
  return [`42 00 00000000 00 ${field(length + 8, 2)} 00`, `${field(length + 6, 2)}${field(length, 2)}00000000${list}`];
}
