import { Disk, nullDisk, ramDisk } from "@guestio/disk";
import fc from "fast-check";
import { expect, test } from "vitest";
import { crc32c } from "../../../layout/src/index.ts";
import { runJob } from "../../src/index.ts";

const SIZE = 64 * 1024;
const job = { rw: "randwrite", verify: "crc32c", iodepth: 4 };

/** A RAM disk whose writes pass through `onWrite`, which gets the request, the inner disk and the write's number. */
function tampered(onWrite) {
  const inner = ramDisk(SIZE);
  let writes = 0;
  const submit = (request) => (request.kind === "write" ? onWrite(request, inner, writes++) : inner.submit(request));
  return new Disk({ geometry: inner.geometry, submit, close() {} });
}

test("CRC-32C has its standard check value", () => {
  const bytes = Uint8Array.from("123456789", (digit) => digit.charCodeAt(0));
  expect(~crc32c(new DataView(bytes.buffer), 0, 9) >>> 0).toBe(0xe3069283);
});

test.each([
  { "guest-layout": "unaligned", bsrange: "512-8k" },
  { rw: "randrw", loops: 3 },
  { rw: "randtrimwrite" },
  { bs: 2301, offset: 7 },
  { random_distribution: "zipf:1.2", bssplit: "512/50:4k/50" },
  { numjobs: 3, loops: 4, bsrange: "512-8k" },
  { ramp_time: "5ms", runtime: "20ms", time_based: true },
])("a sound disk verifies with %o", async (options) => {
  const { read, write } = await runJob(ramDisk(SIZE), { ...job, ...options });
  expect(Math.min(read.bytes, write.bytes)).toBeGreaterThan(0);
});

test("any one wrong byte fails, and is named", async () => {
  await fc.assert(
    fc.asyncProperty(fc.nat(15), fc.oneof(fc.nat(50), fc.nat(4095)), fc.nat(7), async (block, at, bit) => {
      const disk = tampered(({ offset, buffers }, inner) => {
        const bytes = buffers.reader().readBytes(buffers.length);
        if (offset === block * 4096) bytes[at] ^= 1 << bit;
        return inner.write(offset, bytes);
      });
      await expect(runJob(disk, job)).rejects.toMatchObject({
        code: "WORKLOAD_VERIFY_FAILED",
        message: expect.stringMatching(`block at offset ${block * 4096}: .* byte is at offset ${block * 4096 + at}$`),
      });
    }),
  );
});

test.each([{ loops: 2 }, { time_based: true, runtime: 60 }])(
  "a write lost in the second pass fails with %o",
  async (options) => {
    const disk = tampered((request, inner, number) => (number === 20 ? undefined : inner.submit(request)));
    await expect(runJob(disk, { ...job, ...options })).rejects.toThrow("left from an earlier pass");
  },
);

test("a misplaced block fails", async () => {
  const disk = tampered((request, inner) => inner.submit({ ...request, offset: request.offset ^ 4096 }));
  await expect(runJob(disk, job)).rejects.toThrow(/at offset \d+: it was written for offset \d+/);
});

test("a read that leaves its buffer alone fails", async () => {
  const idle = new Disk({ geometry: { size: 4096, sectorSize: 512, readOnly: false }, submit() {}, close() {} });
  await expect(runJob(idle, { ...job, iodepth: 1 })).rejects.toThrow("no verify header");
});

test("a read job checks what an earlier job wrote", async () => {
  const disk = ramDisk(SIZE);
  const sizes = { ...job, bsrange: "1k-8k" };
  expect((await runJob(disk, { ...sizes, do_verify: 0, randrepeat: 0 })).read.bytes).toBe(0);
  expect((await runJob(disk, { ...sizes, rw: "read" })).read.bytes).toBe(SIZE);
  await expect(runJob(nullDisk(SIZE), { ...sizes, rw: "read" })).rejects.toThrow("verify failed");
});

test("blocks with the header of fio 3.41 verify, and a wrong byte in one is found", async () => {
  // What `fio --rw=write --size=256 --bs=128 --verify=crc32c` wrote.
  const bytes = Buffer.alloc(512);
  bytes.write(
    "yqyBBYAAAAA8VAnFAcykAAAAAAAAAAAAAAAAAJgkqggAAAAAAAAAAAEALmiSjeQjkUHLxbbG4ApkI3ME2/XLvFy75ponswwCuHbNNU9mGQQUMrTQ" +
      "dhkmBsyogQbGfz8KdBG6u5f/0jboInR3L/+lbVw0LjPH/nikRFeiqvb9HhLKrIEFgAAAAC5W2/aMCruIgAAAAAAAAAAAAAAABOGqCAEAAAAAAAAA" +
      "AQDvjfJbBiEjElhJZ/+jtCI/1uJWVBEtPkVn5tUWn4l8is7Mqy0+E7rPNbOBRN2cNloEgC1yG7DqSRFO2FcUe9STIpywryj2vt0z6ogHPXGScVaG" +
      "ObdlZw==",
    "base64",
  );
  const disk = ramDisk(512);
  const check = () => disk.write(0, bytes).then(() => runJob(disk, { verify: "crc32c", size: 256, bs: 128 }));
  expect((await check()).read.requests).toBe(2);
  bytes[200] ^= 1;
  await expect(check()).rejects.toThrow("at offset 128: its data does not match its checksum");
});
