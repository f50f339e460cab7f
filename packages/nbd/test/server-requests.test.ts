import { deepStrictEqual } from "node:assert";
import { setTimeout as sleep } from "node:timers/promises";
import { Disk, ramDisk } from "@guestio/disk";
import { addonProblem } from "@guestio/native";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { be32, be64, CMD, ERR, FLAG, join, RawClient, requestBytes } from "./raw-client.ts";
import { gate, PATIENTLY, pattern, served, spyDisk } from "./served.ts";

const MIB = 2 ** 20;
const many = (count, command, fields) =>
  join(...Array.from({ length: count }, (_, cookie) => requestBytes(command, { cookie, ...fields })));

test.each([false, true])("requests of any alignment match a model (structured: %s)", async (structured) => {
  const model = Buffer.alloc(5 * 4096);
  const { socket } = await served(ramDisk(model.length, { sectorSize: 4096 }));
  const client = await RawClient.ready(socket, { structured });
  const edge = fc.oneof(fc.nat(2 * 4096), fc.constantFrom(0, 4096, 8192));
  const step = fc.record({ command: fc.constantFrom(CMD.READ, CMD.WRITE, CMD.ZERO), offset: edge, length: edge });
  for (const [salt, { command, offset, length }] of fc.sample(step, 400).entries()) {
    const data = command === CMD.WRITE ? pattern(length, salt) : "";
    const reply = await client.request(command, { offset, length, data });
    expect(reply.error).toBe(0);
    if (command === CMD.READ) deepStrictEqual(reply.data, model.subarray(offset, offset + length));
    else model.set(data || Buffer.alloc(length), offset);
  }
});

test("single bytes written to one sector over several connections all arrive", async () => {
  const disk = ramDisk(512);
  const { socket } = await served(disk);
  const clients = await Promise.all([0, 1, 2, 3].map(() => RawClient.ready(socket)));
  const expected = pattern(512);
  for (const [offset, byte] of expected.entries())
    clients[offset % 4].send(CMD.WRITE, { offset, length: 1, data: [byte] });
  for (const offset of expected.keys()) expect((await clients[offset % 4].reply()).error).toBe(0);
  const stored = Buffer.alloc(512);
  await disk.read(0, stored);
  deepStrictEqual(stored, expected);
});

test("a request that arrives a byte at a time is served, and any cookie comes back", async () => {
  const client = await RawClient.ready((await served(ramDisk(512))).socket);
  for (const byte of requestBytes(CMD.WRITE, { cookie: 2n ** 64n - 1n, offset: 7, length: 5, data: "hello" })) {
    client.socket.write(Buffer.of(byte));
    await sleep(1);
  }
  expect(await client.reply()).toMatchObject({ cookie: 2n ** 64n - 1n, error: 0 });
  expect((await client.request(CMD.READ, { offset: 7, length: 5 })).data.toString()).toBe("hello");
});

test("the largest request works both ways, and a larger one is refused with the stream in step", async () => {
  const client = await RawClient.ready((await served(ramDisk(64 * MIB))).socket);
  const [length, data] = [32 * MIB, Buffer.alloc(32 * MIB, pattern(251))];
  expect((await client.request(CMD.WRITE, { length, data })).error).toBe(0);
  expect((await client.request(CMD.WRITE, { length: length + 1, data: Buffer.alloc(length + 1) })).error).toBe(
    ERR.EINVAL,
  );
  expect((await client.request(CMD.READ, { length: length + 1 })).error).toBe(ERR.EINVAL);
  expect((await client.request(CMD.READ, { length })).data.equals(data)).toBe(true);
});

test("FUA, NO_HOLE and flush reach the disk, at offsets beyond 4 GiB too", async () => {
  const { disk, requests } = spyDisk(undefined, { size: 2 ** 50 });
  const client = await RawClient.ready((await served(disk)).socket);
  const range = { offset: 2 ** 49, length: 2 ** 32 - 512 };
  await client.request(CMD.WRITE, { flags: FLAG.FUA, offset: 2 ** 32, length: 512, data: pattern(512) });
  await client.request(CMD.ZERO, { flags: FLAG.FUA | FLAG.NO_HOLE, ...range });
  await client.request(CMD.ZERO, range);
  await client.request(CMD.TRIM, { flags: FLAG.FUA, ...range });
  await client.request(CMD.FLUSH);
  expect(requests).toMatchObject([
    { kind: "write", offset: 2 ** 32, fua: true },
    { kind: "writeZeroes", ...range, fua: true, keepAllocated: true },
    { kind: "writeZeroes", ...range, fua: false, keepAllocated: false },
    { kind: "discard", ...range },
    { kind: "flush" },
    { kind: "flush" },
  ]);
});

test.each([false, true])("bad requests fail and never reach the disk (structured: %s)", async (structured) => {
  const { disk, requests } = spyDisk(undefined, { size: 4096 });
  const client = await RawClient.ready((await served(disk)).socket, { structured });
  const data = pattern(512);
  for (const [error, command, fields] of [
    [ERR.EINVAL, CMD.READ, { offset: 4096 - 511, length: 512 }],
    [ERR.EINVAL, CMD.READ, { offset: 2n ** 64n - 512n, length: 512 }],
    [ERR.EINVAL, CMD.READ, { flags: FLAG.NO_HOLE, length: 512 }],
    [ERR.ENOSPC, CMD.WRITE, { offset: 2n ** 53n + 1n, length: 512, data }],
    [ERR.EINVAL, CMD.WRITE, { flags: 0x8000, length: 512, data }],
    [ERR.ENOSPC, CMD.ZERO, { length: 2 ** 32 - 1 }],
    [ERR.EINVAL, CMD.TRIM, { offset: 4096, length: 1 }],
    [ERR.EINVAL, CMD.STATUS, { length: 0 }],
    [ERR.EINVAL, 99, { length: 512 }],
  ]) {
    expect((await client.request(command, fields)).error, `command ${command}`).toBe(error);
  }
  expect(requests).toEqual([]);
  expect((await client.request(CMD.READ, { length: 512 })).error).toBe(0);
});

test("a read-only export refuses every change, and takes a flush", async () => {
  const client = await RawClient.ready((await served(spyDisk(undefined, { readOnly: true }).disk)).socket);
  expect((await client.request(CMD.WRITE, { length: 1, data: "x" })).error).toBe(ERR.EPERM);
  expect((await client.request(CMD.ZERO, { length: 512 })).error).toBe(ERR.EPERM);
  expect((await client.request(CMD.TRIM, { length: 512 })).error).toBe(ERR.EPERM);
  expect((await client.request(CMD.FLUSH)).error).toBe(0);
});

test("a disk's error reaches the client as a number, and the log with its details, ten times at most", async () => {
  const { disk } = spyDisk(({ kind }) => {
    throw Object.assign(new Error("it broke"), { code: kind === "write" ? "ENOSPC" : "EIO" });
  });
  const { socket, log } = await served(disk);
  const client = await RawClient.ready(socket, { structured: true });
  expect((await client.request(CMD.WRITE, { length: 512, data: pattern(512) })).error).toBe(ERR.ENOSPC);
  for (let count = 0; count < 20; count++) {
    const { error, payload } = await client.request(CMD.READ, { length: 512 });
    expect([error, payload.subarray(6).toString()]).toEqual([ERR.EIO, "the disk failed"]);
  }
  expect(log).toHaveLength(10);
  expect(log[0]).toMatch(/secret\/disk.img.*it broke/);
});

test("block status gives several extents, one if asked, and a bounded number of very many", async () => {
  const striped = new Disk({
    geometry: { size: 2 ** 32, sectorSize: 512, readOnly: true },
    supports: ["extents"],
    submit({ offset, runs }) {
      const isHole = (offset / 512) % 2 === 1;
      runs.push({ length: 512, allocated: !isHole, zero: isHole });
    },
    close() {},
  });
  const client = await RawClient.ready((await served(striped)).socket, { structured: true });
  const status = async (fields) => (await client.request(CMD.STATUS, fields)).payload.subarray(4);
  expect(await status({ offset: 12, length: 1100 })).toEqual(join(...[500, 0, 512, 3, 88, 0].map(be32)));
  expect(await status({ flags: FLAG.REQ_ONE, offset: 512, length: 4096 })).toEqual(join(be32(512), be32(3)));
  expect(await status({ length: 2 ** 32 - 1 })).toHaveLength(1024 * 8);
});

test("a structured read is one last chunk that names its offset", async () => {
  const client = await RawClient.ready((await served(ramDisk(4096))).socket, { structured: true });
  expect(await client.request(CMD.READ, { flags: FLAG.DF, offset: 512, length: 3 })).toMatchObject({
    flags: 1,
    type: 1,
    payload: join(be64(512), [0, 0, 0]),
  });
});

test("a quick request overtakes a slow one, and a goodbye waits for both", async () => {
  const slow = gate();
  const { socket } = await served(spyDisk(({ kind }) => (kind === "flush" ? slow.opened : undefined)).disk);
  const client = await RawClient.ready(socket);
  client.send(CMD.FLUSH, { cookie: 1 });
  client.send(CMD.TRIM, { cookie: 2, length: 512 });
  client.socket.end(requestBytes(CMD.DISC));
  expect((await client.reply()).cookie).toBe(2n);
  slow.open();
  expect((await client.reply()).cookie).toBe(1n);
  expect(await client.isHungUpOn()).toBe(true);
});

test.each([
  { length: 8 * MIB, most: 4 },
  { length: 512, most: 256 },
])("at most $most requests of $length bytes are served at once", async ({ length, most }) => {
  const slow = gate();
  const { disk, requests } = spyDisk(() => slow.opened);
  const client = await RawClient.ready((await served(disk)).socket);
  client.socket.write(many(most + 2, CMD.READ, { length }));
  await vi.waitFor(() => expect(requests).toHaveLength(most), PATIENTLY);
  await sleep(50);
  expect(requests).toHaveLength(most);
  slow.open();
  for (let count = 0; count < most + 2; count++) expect((await client.reply(length)).error).toBe(0);
});

test("pipelined reads of changing lengths each get their own data, though memory runs short", async () => {
  const [disk, stored] = [ramDisk(24 * MIB), Buffer.alloc(24 * MIB, pattern(251))];
  await disk.write(0, stored);
  const client = await RawClient.ready((await served(disk)).socket, { structured: true });
  const lengths = [512, 512, 12 * MIB, 12 * MIB, 12 * MIB, 4096, 20 * MIB, 512, 512, 512];
  for (const [cookie, length] of lengths.entries()) client.send(CMD.READ, { cookie, offset: cookie * 512, length });
  for (const _ of lengths) {
    const { cookie, data } = await client.reply();
    expect(data.equals(stored.subarray(Number(cookie) * 512).subarray(0, lengths[cookie]))).toBe(true);
  }
});

test("clients that do not read, stop midway, send rubbish or vanish harm no other", async () => {
  const { disk, requests } = spyDisk();
  const { socket, log } = await served(disk);
  const [deaf, halfway, garbled, good] = await Promise.all([0, 1, 2, 3].map(() => RawClient.ready(socket)));
  deaf.socket.write(many(50_000, CMD.READ, { length: MIB }));
  halfway.send(CMD.WRITE, { length: 32 * MIB, data: "only this" });
  garbled.socket.write(Buffer.alloc(100, 0xff));
  expect(await garbled.isHungUpOn()).toBe(true);
  await vi.waitFor(() => expect(requests).toHaveLength(32), PATIENTLY);
  expect((await good.request(CMD.READ, { length: 32 * MIB })).error).toBe(0);
  expect(deaf.socket.writableLength, "the server has stopped reading from it").toBeGreaterThan(0);

  deaf.socket.destroy();
  halfway.socket.destroy();
  await sleep(50);
  expect((await good.request(CMD.READ, { length: 512 })).error).toBe(0);
  expect(requests.length, "what the deaf client had queued is dropped").toBeLessThan(100);
  expect(requests.filter(({ kind }) => kind === "write")).toEqual([]);
  expect(log).toEqual([expect.stringContaining("a request starts with 0xffffffff")]);
});

test.skipIf(addonProblem())(
  "a client's memory is given back when it leaves, in the middle of a write too",
  async () => {
    const { disk, requests } = spyDisk();
    const client = await RawClient.ready((await served(disk)).socket);
    await client.request(CMD.WRITE, { length: 4096, data: pattern(4096) });
    const firstByte = () => requests[0].buffers.reader().readBytes(1)[0];
    expect(firstByte()).toBe(1);
    client.socket.end(requestBytes(CMD.WRITE, { length: 4096, data: "only this" }));
    expect(await client.isHungUpOn()).toBe(true);
    expect(firstByte()).toBe(0);
  },
);

test("closing waits for a slow disk and sends its reply, but not for a client that does not read", async () => {
  const slow = gate();
  const { disk, requests } = spyDisk(({ kind }) => (kind === "flush" ? slow.opened : undefined));
  const { socket, server, log } = await served(disk);
  const [patient, deaf] = [await RawClient.ready(socket), await RawClient.ready(socket)];
  patient.send(CMD.FLUSH);
  deaf.send(CMD.READ, { length: 32 * MIB });
  await vi.waitFor(() => expect(requests).toHaveLength(2), PATIENTLY);
  const closed = vi.fn();
  const closing = server.close().then(closed);
  patient.send(CMD.TRIM, { length: 512 });
  await vi.waitFor(() => expect(log).toEqual([expect.stringContaining("does not read its replies")]), PATIENTLY);
  expect(closed).not.toHaveBeenCalled();
  slow.open();
  expect((await patient.reply()).error).toBe(0);
  await closing;
  expect(requests).toHaveLength(2);
});

test("clients that left requests on a disk that hangs give up their places", async () => {
  const hung = gate();
  const { disk } = spyDisk(({ kind }) => kind === "flush" && hung.opened);
  const { socket } = await served(disk);
  onTestFinished(hung.open);
  for (let client = 0; client < 260; client++) {
    const leaver = await RawClient.ready(socket);
    // With more than 256 the server has stopped reading, and so has not come to the end of the stream.
    await new Promise((resolve) => leaver.socket.write(many(client < 4 ? 300 : 1, CMD.FLUSH), resolve));
    if (client < 8 || client >= 256) leaver.socket.destroy();
  }
  for (let client = 0; client < 8; client++) {
    expect((await (await RawClient.ready(socket)).request(CMD.READ, { length: 512 })).error).toBe(0);
  }
});

/** Forty clients that ask for 32 MiB each and never read, on a disk that counts the bytes and leaves the pages alone. */
async function withDeafClients(length) {
  const asked = { bytes: 0 };
  const submit = ({ buffers }) => {
    asked.bytes += buffers.length;
  };
  const { socket, log } = await served(new Disk({ geometry: { size: 32 * MIB, sectorSize: 512 }, submit, close() {} }));
  for (let count = 0; count < 40; count++) {
    (await RawClient.ready(socket)).socket.write(many((32 * MIB) / length, CMD.READ, { length }));
  }
  return { asked, log, good: await RawClient.ready(socket) };
}

test("forty clients that never read hold a bounded amount, and another's long request is still served", async () => {
  const { asked, log, good } = await withDeafClients(2 * MIB);
  expect((await good.request(CMD.READ, { length: 4 * MIB })).error).toBe(0);
  expect(asked.bytes).toBeGreaterThan(128 * MIB);
  expect(asked.bytes).toBeLessThan(256 * MIB);
  expect(log).toEqual([]);
});

test("when they hold all shared memory, short requests go on, and they are dropped for a long one", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const { asked, log, good } = await withDeafClients(32 * MIB);
  expect((await good.request(CMD.READ, { length: MIB })).error).toBe(0);
  expect([asked.bytes, log]).toEqual([257 * MIB, []]);
  const long = good.request(CMD.READ, { length: 2 * MIB });
  while (asked.bytes < (40 * 32 + 3) * MIB) {
    vi.advanceTimersByTime(5000);
    await sleep(1);
  }
  expect((await long).error).toBe(0);
  expect(log[0]).toMatch(/client 1: dropped, as it has stalled/);
});
