import { nullDisk } from "@guestio/disk";
import { expect, test } from "vitest";
import { ScsiCdrom } from "../src/index.ts";
import { driverOf, hexOf, pattern, ranged, TEST_UNIT_READY, testDisk } from "./support.ts";

const [EJECT, LOAD, LOCK, UNLOCK] = ["1b 00 0000 02 00", "1b 00 0000 03 00", "1e 000000 01 00", "1e 000000 00 00"];
const MEDIA_EVENT = "4a 01 0000 10 0000 0008 00";
const CAPACITY = "25 00 00000000 0000 00 00";
const packed = (text) => text.replaceAll(" ", "");
const driveWith = (blocks) => driverOf(new ScsiCdrom(nullDisk(blocks * 2048)));

test.each([512, 4096])("it reads blocks of 2048 bytes from sectors of %i, and never writes", async (sectorSize) => {
  const { disk, bytes, requests } = testDisk({ sectorSize });
  const { ask, send } = driverOf(new ScsiCdrom(disk));
  expect(hexOf(await ask(CAPACITY))).toBe("0000007f00000800");
  for (const cdb of [ranged(0x28, 3, 2), ranged(0xa8, 3, 2), "be 00 00000003 000002 10 00 00"]) {
    expect(await ask(cdb)).toEqual(Buffer.from(bytes.subarray(3 * 2048, 5 * 2048)));
  }
  expect(await send(ranged(0x28, 127, 2))).toBe("5/21/00");
  expect(await send("be 00 00000003 000002 f8 00 00")).toBe("5/24/00");
  expect(await send("be 04 00000003 000002 10 00 00")).toBe("5/64/00");
  for (const code of [0x2a, 0xaa, 0x41]) expect(await send(ranged(code, 0, 1), pattern(2048))).toBe("5/20/00");
  expect(requests.every(({ kind }) => kind === "read")).toBe(true);
});

test("the disc has one data track in one session", async () => {
  const { ask, send } = driveWith(4500);
  const contents = async (start, control = "00") => hexOf(await ask(`43 ${start} 00ff ${control}`));
  expect(await contents("00 00 000000 00")).toBe(packed("0012 0101 00140100 00000000 0014aa00 00001194"));
  expect(await contents("02 00 000000 aa")).toBe(packed("000a 0101 0014aa00 00010200"));
  expect(await contents("00 00 000000 00", "40")).toBe(packed("000a 0101 00140100 00000000"));
  expect(await contents("02 02 000000 01")).toBe(
    packed(
      "002e 0101 011400a0 00000000 010000 011400a1 00000000 010000 011400a2 00000000 010200 01140001 00000000 000200",
    ),
  );
  expect(await send("43 00 00 000000 02 00ff 00")).toBe("5/24/00");
  const [disc, track] = [await ask("51 00 0000000000 00ff 00"), await ask("52 01 00000001 00 00ff 00")];
  expect([disc.length, hexOf(disc.subarray(0, 7))]).toEqual([34, "00200e01010101"]);
  expect([track.length, track.readUInt32BE(8), track.readUInt32BE(24)]).toEqual([36, 0, 4500]);
});

test("an image of more than 80 minutes is a DVD", async () => {
  const [cd, dvd] = [driveWith(360_000), driveWith(2 ** 22)];
  const profile = async ({ ask }) => (await ask("46 00 0000 000000 0008 00")).readUInt16BE(6);
  expect([await profile(cd), await profile(dvd), await profile(driverOf(new ScsiCdrom()))]).toEqual([8, 16, 0]);
  const structure = "ad 00 00000000 00 00 0010 00 00";
  expect(await cd.send(structure)).toBe("5/30/02");
  expect(hexOf(await dvd.ask(structure))).toBe(packed("0802 0000 010f0100 00030000 0042ffff"));
  expect(hexOf((await dvd.ask("43 02 00 000000 aa 00ff 00")).subarray(8))).toBe("00ff3b4a");
  expect(hexOf((await cd.ask("46 01 001e 000000 00ff 00")).subarray(8))).toBe("001e010400000000");
  expect(hexOf((await cd.ask("46 02 001f 000000 00ff 00")).subarray(8))).toBe("001f0000");
});

test("the tray opens unless it is locked, and each move is one event", async () => {
  const { unit, ask, send } = driveWith(100);
  const event = async () => hexOf((await ask(MEDIA_EVENT)).subarray(4, 6));
  expect(hexOf(await ask(MEDIA_EVENT))).toBe("0006041000020000");
  expect([await send(LOCK), await send(EJECT), await send(UNLOCK)]).toEqual(["good", "5/53/02", "good"]);
  expect([await send(EJECT), await send(ranged(0x28, 0, 0))]).toEqual(["good", "2/3a/02"]);
  await ask("4a 01 0000 10 0000 0004 00");
  expect([await event(), await event()]).toEqual(["0301", "0001"]);
  await send(LOAD);
  expect([await event(), await send(TEST_UNIT_READY), await send(TEST_UNIT_READY)]).toEqual([
    "0202",
    "6/28/00",
    "good",
  ]);

  await send(LOCK);
  unit.reset();
  expect([await send(EJECT), await send(EJECT)]).toEqual(["6/29/03", "good"]);
  const restored = driveWith(100);
  restored.unit.restore(unit.save());
  expect(await restored.send(TEST_UNIT_READY)).toBe("2/3a/02");
  expect(() => driveWith(101).unit.restore(unit.save())).toThrow("blocks is 100 in the state, but 101 here");
});

test("the host changes the disc, locked or not", async () => {
  const { unit, ask, send } = driveWith(100);
  await send(LOCK);
  unit.change(undefined);
  expect([await send(CAPACITY), (await ask(MEDIA_EVENT))[4]]).toEqual(["2/3a/01", 3]);
  unit.change(nullDisk(4096));
  expect(await send(CAPACITY)).toBe("6/28/00");
  expect(hexOf(await ask(CAPACITY))).toBe("0000000100000800");
});
