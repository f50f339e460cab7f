import { existsSync, statSync } from "node:fs";
import { ramDisk } from "@guestio/disk";
import { expect, onTestFinished, test, vi } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { serveNbd } from "../src/index.ts";
import { be16, be32, be64, CMD, ERR, join, OPT, RawClient, REP, text } from "./raw-client.ts";
import { served, spyDisk } from "./served.ts";

const twoExports = () => served({ small: ramDisk(4096), large: ramDisk(2 ** 40) });
const types = (replies) => replies.map(({ type }) => type);
const infoOf = (replies, kind) =>
  replies.find(({ type, payload }) => type === REP.INFO && payload.readUInt16BE() === kind).payload.subarray(2);
const sizeIn = (replies) => Number(infoOf(replies, 0).readBigUInt64BE());

test("INFO and then GO are each answered about the export that they name", async () => {
  const client = await RawClient.greeted((await twoExports()).socket);
  expect(client.greeting).toEqual(join("NBDMAGIC", "IHAVEOPT", be16(3)));
  expect(sizeIn(await client.option(OPT.INFO, text("small"), be16(0)))).toBe(4096);
  expect(sizeIn(await client.option(OPT.INFO, text("large"), be16(0)))).toBe(2 ** 40);
  const go = await client.option(OPT.GO, text("small"), be16(2), be16(1), be16(999));
  expect(sizeIn(go)).toBe(4096);
  expect(infoOf(go, 1).toString()).toBe("small");
  expect(infoOf(go, 3)).toEqual(join(be32(1), be32(4096), be32(2 ** 25)));
  expect((await client.request(CMD.READ, { offset: 4095, length: 1 })).error).toBe(0);
  expect((await client.request(CMD.READ, { offset: 4096, length: 1 })).error).toBe(ERR.EINVAL);
});

test("LIST names every export, and ABORT is acknowledged", async () => {
  const client = await RawClient.greeted((await twoExports()).socket);
  expect((await client.option(OPT.LIST)).map(({ payload }) => payload)).toEqual([text("small"), text("large"), join()]);
  expect(types(await client.option(OPT.ABORT))).toEqual([REP.ACK]);
  expect(await client.isHungUpOn()).toBe(true);
});

test.each([
  { flags: 0, padding: 124 },
  { flags: 1, padding: 124 },
  { flags: 3, padding: 0 },
])("EXPORT_NAME works for a client with the flags $flags", async ({ flags, padding }) => {
  const client = await RawClient.greeted((await twoExports()).socket, flags);
  client.sendOption(OPT.EXPORT_NAME, "small");
  expect(await client.read(10 + padding)).toEqual(join(be64(4096), be16(0b1_0110_1101), Buffer.alloc(padding)));
  expect((await client.request(CMD.FLUSH)).error).toBe(0);
});

test("an only export is the default, whatever its name; of several, none is", async () => {
  const one = await RawClient.greeted((await served({ only: ramDisk(512) })).socket);
  expect(sizeIn(await one.option(OPT.GO, text(""), be16(0)))).toBe(512);
  const two = await RawClient.greeted((await twoExports()).socket);
  expect(types(await two.option(OPT.GO, text(""), be16(0)))).toEqual([REP.UNKNOWN]);
});

test("a read-only export offers nothing that changes it", async () => {
  const client = await RawClient.greeted((await served(spyDisk(undefined, { readOnly: true }).disk)).socket);
  expect(infoOf(await client.option(OPT.GO, text(""), be16(0)), 0).readUInt16BE(8)).toBe(0b1_0000_0111);
});

test("a bad option is refused, and the handshake goes on", async () => {
  const client = await RawClient.greeted((await twoExports()).socket);
  for (const [reply, ...option] of [
    [REP.UNSUP, OPT.STARTTLS],
    [REP.UNSUP, 2 ** 32 - 1, "payload"],
    [REP.UNKNOWN, OPT.GO, text("constructor"), be16(0)],
    [REP.INVALID, OPT.GO],
    [REP.INVALID, OPT.GO, be32(2 ** 32 - 1), "small"],
    [REP.INVALID, OPT.GO, text("x".repeat(4097)), be16(0)],
    [REP.INVALID, OPT.GO, text("small"), be16(65535)],
    [REP.INVALID, OPT.INFO, text("small"), be16(0), "extra"],
    [REP.INVALID, OPT.LIST, "extra"],
    [REP.INVALID, OPT.STRUCTURED, "extra"],
    [REP.INVALID, OPT.SET_META, text("small"), be32(1), text("base:allocation")],
    [REP.INVALID, OPT.LIST_META, text("small"), be32(2 ** 32 - 1)],
  ]) {
    expect(types(await client.option(...option)), `option ${option[0]}`).toEqual([reply]);
  }
  expect(sizeIn(await client.option(OPT.GO, text("small"), be16(0)))).toBe(4096);
});

test("a namespace or no query lists base:allocation, but only its full name chooses it", async () => {
  const client = await RawClient.greeted((await twoExports()).socket);
  await client.option(OPT.STRUCTURED);
  const matches = async (option, ...queries) =>
    (await client.option(option, text("small"), be32(queries.length), ...queries.map(text)))
      .filter(({ type }) => type === REP.META)
      .map(({ payload }) => payload.subarray(4).toString());
  expect(await matches(OPT.LIST_META)).toEqual(["base:allocation"]);
  expect(await matches(OPT.LIST_META, "base:")).toEqual(["base:allocation"]);
  expect(await matches(OPT.LIST_META, "qemu:")).toEqual([]);
  expect(await matches(OPT.SET_META, "qemu:x", "base:allocation", "base:allocation")).toEqual(["base:allocation"]);
  expect(await matches(OPT.SET_META, "base:")).toEqual([]);
  await client.option(OPT.GO, text("small"), be16(0));
  expect((await client.request(CMD.STATUS, { length: 512 })).error).toBe(ERR.EINVAL);
});

test("a context chosen for one export does not hold for another", async () => {
  const { socket } = await twoExports();
  const client = await RawClient.ready(socket, { name: "large", structured: true, context: "small" });
  expect((await client.request(CMD.STATUS, { length: 512 })).error).toBe(ERR.EINVAL);
});

test.each([
  ["unknown handshake flags 0x4", be32(4)],
  ["an option starts with 0x", join(be32(3), "GET / HTTP/1.1\r\n")],
  ["an option of 4294967295 bytes", join(be32(3), "IHAVEOPT", be32(OPT.GO), be32(2 ** 32 - 1))],
  ['unknown export "\\u001b[2J\\u000a"', join(be32(3), "IHAVEOPT", be32(OPT.EXPORT_NAME), text("\x1b[2J\n"))],
])("a client is dropped with one line in the log: %s", async (reason, bytes) => {
  const { socket, log } = await twoExports();
  const client = new RawClient(socket);
  await client.read(18);
  client.socket.write(bytes);
  expect(await client.isHungUpOn()).toBe(true);
  expect(log).toEqual([expect.stringContaining(reason)]);
});

test("a silent client is dropped when its time is up, and an idle one that has finished its handshake is not", async () => {
  const { socket, log } = await served(ramDisk(512));
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const [silent, idle] = [await RawClient.greeted(socket), await RawClient.ready(socket)];
  await idle.request(CMD.FLUSH);
  vi.advanceTimersByTime(30_000);
  expect(await silent.isHungUpOn()).toBe(true);
  expect(log).toEqual([expect.stringContaining("handshake took more than 30 s")]);
  expect((await idle.request(CMD.FLUSH)).error).toBe(0);
});

test("silent clients cannot fill the server, but 256 real ones do", async () => {
  const { socket, log } = await served(ramDisk(512));
  for (let count = 0; count < 256; count++) await RawClient.greeted(socket);
  const clients = [];
  for (let count = 0; count < 256; count++) clients.push(await RawClient.ready(socket));
  expect(await new RawClient(socket).isHungUpOn()).toBe(true);
  expect(log.at(-1)).toMatch(/refused, as there are 256 already/);
  for (const client of clients) expect((await client.request(CMD.FLUSH)).error).toBe(0);
});

test("the socket is its owner's alone, is not taken over, and goes when the server closes", async () => {
  const mask = process.umask(0);
  const { socket, server } = await served(ramDisk(512));
  expect(process.umask(mask)).toBe(0);
  expect(statSync(socket).mode & 0o777).toBe(0o600);
  await expect(serveNbd(ramDisk(512), { socket })).rejects.toMatchObject({ code: "NBD_LISTEN_FAILED" });
  await RawClient.ready(socket);
  await server.close();
  expect(existsSync(socket)).toBe(false);
});

test("a bare port listens on loopback", async () => {
  await using server = await serveNbd({ "a b": ramDisk(512) }, { port: 0 });
  expect(server.uri).toMatch(/^nbd:\/\/127\.0\.0\.1:\d+\/a%20b$/);
});

test("wrong arguments are refused", async () => {
  const [disk, socket] = [ramDisk(512), scratchFile("nbd.sock")];
  for (const [message, ...call] of [
    [/either a socket, or a port/, disk, {}],
    [/either a socket, or a port/, disk, { socket, port: 0 }],
    [/0 to 65535/, disk, { port: 65536 }],
    [/a host needs a name/, disk, { port: 0, host: "" }],
    [/may have 107 bytes/, disk, { socket: socket + "x".repeat(108) }],
    [/did you mean "socket"/, disk, { sockets: socket }],
    [/no disk to serve/, {}, { socket }],
    [/is not a Disk/, { a: "disk.img" }, { socket }],
    [/no NUL/, { "a\0": disk }, { socket }],
  ]) {
    await expect(serveNbd(...call)).rejects.toMatchObject({
      code: "INVALID_ARGUMENT",
      message: expect.stringMatching(message),
    });
  }
});
