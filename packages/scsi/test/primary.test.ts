// What every unit has, and the target around them.
import { ramDisk } from "@guestio/disk";
import { describe, expect, test } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { outputOf } from "../../../test/support/run.ts";
import { ScsiCdrom, ScsiDisk, ScsiTarget } from "../src/index.ts";
import { ATTENTIONS, Senses } from "../src/sense.ts";
import { bytesOf, driverOf, field, hexOf, initiatorOf, selectCache, TEST_UNIT_READY, testDisk } from "./support.ts";

const UNITS = [
  ["a disk", (options) => new ScsiDisk(ramDisk(2 ** 20), options)],
  ["a drive", (options) => new ScsiCdrom(ramDisk(2 ** 20), options)],
];
const REQUEST_SENSE = "03 00 0000 ff 00";
const REPORT_LUNS = "a0 00 00 000000 0000ffff 00 00";

describe.each(UNITS)("%s", (_, newUnit) => {
  test.each([
    ["12 00 00 # 00", 2],
    ["12 01 83 # 00", 2],
    ["03 00 0000 # 00", 1],
    ["1a 00 3f 00 # 00", 1],
    ["5a 00 3f ff 000000 # 00", 2],
    ["a0 00 00 000000 # 00 00", 4],
    ["a3 0c 80 00 0000 # 00 00", 4],
  ])(
    "cuts the data of %s at its allocation length, and overruns only a buffer that is too short for that",
    async (cdb, size) => {
      const { ask, receive } = driverOf(newUnit({ serial: "one" }));
      const allowing = (length) => cdb.replace("#", field(length, size));
      const whole = await ask(allowing(256 ** size - 1));
      for (const length of [0, 1, 5, whole.length - 1, whole.length, whole.length + 1]) {
        expect((await receive(allowing(length), 2000)).data).toEqual(whole.subarray(0, length));
      }
      expect((await receive(allowing(256 ** size - 1), whole.length)).outcome).toBe("good");
      expect(await receive(allowing(5), 4)).toMatchObject({ outcome: "overrun", transferred: 0 });
    },
  );

  test("lists exactly the commands that it takes", async () => {
    const { ask, receive } = driverOf(newUnit());
    const list = await ask("a3 0c 00 00 0000 0000ffff 00 00");
    const listed = new Set();
    for (let at = 4; at < list.length; at += 8) {
      const [code, action, length] = [list[at], list[at + 3], list[at + 7]];
      listed.add(code);
      expect(length).toBe([6, 10, 10, 0, 16, 12][code >> 5]);
      const one = await ask(`a3 0c ${list[at + 5] ? "02" : "01"} ${field(code, 1)} ${field(action, 2)} 000000ff 00 00`);
      expect([one[1], one[3], one[4], one.length]).toEqual([3, length, code, 4 + length]);
    }
    for (let code = 0; code < 256; code++) {
      const { outcome } = await receive(field(code, 1) + "00".repeat(15), 0);
      expect(outcome !== "5/20/00", field(code, 1)).toBe(listed.has(code));
    }
    expect(hexOf(await ask("a3 0c 01 ff 0000 000000ff 00 00"))).toBe("00010000");
    expect((await receive("a3 0c 01 a3 0000 000000ff 00 00")).outcome).toBe("5/24/00");
    expect((await receive("a3 0c 02 12 0000 000000ff 00 00")).outcome).toBe("5/24/00");
  });

  test("points at the field that it refuses", async () => {
    const { receive, send } = driverOf(newUnit());
    const wrong = {
      "12 00 80 00ff 00": 2,
      "12 01 7f 00ff 00": 2,
      "12 00 00 00ff 04": 5,
      "1a 00 3e 00 ff 00": 2,
      "1a 00 01 01 ff 00": 3,
      "a3 1f 00000000000000000000": 1,
    };
    for (const [cdb, at] of Object.entries(wrong)) {
      expect(hexOf((await receive(cdb)).sense), cdb).toBe(`700005000000000a00000000240000c000${field(at, 1)}`);
    }
    expect(await send("1a 00 ff 00 ff 00")).toBe("5/39/00");
    expect(await send("28 00 00000000 00 0000")).toBe("5/0e/03");
    expect(await send("")).toBe("5/0e/03");
  });

  test("reports each reset once, but not to INQUIRY or REPORT LUNS", async () => {
    const { unit, ask, send, receive } = driverOf(newUnit());
    for (const cause of ["nexusLoss", "logicalUnitReset", "hardReset", "hardReset"]) unit.reset(cause);
    await ask("12 00 00 00ff 00");
    await ask(REPORT_LUNS);
    expect((await receive(REQUEST_SENSE, 4)).outcome).toBe("overrun");
    expect(hexOf(await ask("03 01 0000 ff 00"))).toBe("7206290000000000");
    for (const outcome of ["6/29/03", "6/29/07", "good"]) expect(await send(TEST_UNIT_READY)).toBe(outcome);
    expect(hexOf(await ask(REQUEST_SENSE))).toBe("700000000000000a00000000000000000000");
  });

  test("has a name only if it has a serial", async () => {
    const pageOf = (serial, page) => driverOf(newUnit({ serial })).receive(`12 01 ${page} 00ff 00`);
    expect(hexOf((await pageOf(undefined, "83")).data.subarray(4))).toBe("0114000400000001");
    expect((await pageOf(undefined, "80")).outcome).toBe("5/24/00");
    expect(String((await pageOf("one", "80")).data.subarray(4))).toBe("one");
    // Guests mount by this name, so it never changes: 3, and then the SHA-256 of the serial from its second digit on.
    expect(hexOf((await pageOf("one", "83")).data.subarray(4, 16))).toBe("010300083692c3ad3540bb80");
  });

  test("goes on from its saved state, and damage to any field changes nothing", async () => {
    const [first, second] = [newUnit(), newUnit()];
    first.reset();
    const [state, before] = [JSON.parse(JSON.stringify(first.save())), second.save()];
    for (const key of Object.keys(state)) {
      expect(() => second.restore({ ...state, [key]: "wrong" }), key).toThrow(
        expect.objectContaining({ code: "BAD_STATE" }),
      );
      expect(second.save()).toEqual(before);
    }
    second.restore(state);
    expect(await driverOf(second).send(TEST_UNIT_READY)).toBe("6/29/03");
  });
});

test("MODE SELECT takes back what MODE SENSE gave, and changes nothing if any part is wrong", async () => {
  const { unit, ask, send } = testDisk();
  const select = (list, flags = "10") => send(`55 ${flags} 0000000000 ${field(list.length, 2)} 00`, list);
  for (const flags of ["00", "08", "10"])
    expect(await select(await ask(`5a ${flags} 3f 00 000000 ffff 00`))).toBe("good");
  const list = await ask("5a 00 3f 00 000000 ffff 00");
  const changed = (at, value) => Object.assign(Buffer.from(list), { 30: 0, [at]: value });
  expect(await select(changed(list.length - 1, 1))).toBe("5/26/00");
  expect(await select(changed(14, 0x10))).toBe("5/26/00");
  expect(await select(changed(16, 0x41))).toBe("5/26/00");
  expect(await select(changed(30, 0).subarray(0, -1))).toBe("5/1a/00");
  expect(await select(changed(30, 0), "11")).toBe("5/24/00");
  expect(await select(changed(30, 0), "00")).toBe("5/24/00");
  expect(unit.writeCache).toBe("on");
  expect(await select(changed(10, 0))).toBe("good");
  expect(unit.writeCache).toBe("off");
});

describe("a target", () => {
  const newTarget = (size = 4096) =>
    new ScsiTarget([new ScsiDisk(ramDisk(4096)), new ScsiCdrom(), new ScsiDisk(ramDisk(size))]);
  const at = (target, lun) => initiatorOf((cdb, data) => target.execute(lun, cdb, data));

  test("lists its units, and answers for one that it lacks", async () => {
    const target = newTarget();
    for (const [lun, peripheral] of [
      [0, 0],
      [1, 5],
      [2, 0],
      [3, 0x7f],
      [-1, 0x7f],
    ]) {
      expect((await at(target, lun).ask("12 00 00 0024 00"))[0]).toBe(peripheral);
      expect(hexOf(await at(target, lun).ask(REPORT_LUNS))).toBe(
        `0000001800000000${[0, 1, 2].map((each) => `000${each}000000000000`).join("")}`,
      );
    }
    expect(await at(target, 3).send(TEST_UNIT_READY)).toBe("5/25/00");
    expect((await at(target, 3).ask(REQUEST_SENSE))[12]).toBe(0x25);
  });

  test("restores all of its units or none", async () => {
    const [source, same, other] = [newTarget(), newTarget(), newTarget(8192)];
    await at(source, 0).send(...selectCache(false));
    expect(() => other.restore(source.save())).toThrow("diskSize is 4096 in the state, but 8192 here");
    same.restore(source.save());
    expect([same.units[0].writeCache, other.units[0].writeCache]).toEqual(["off", "unannounced"]);
  });

  test("refuses a wrong call, and says why", async () => {
    const disk = ramDisk(4096);
    const unit = new ScsiDisk(disk);
    expect(() => new ScsiTarget([])).toThrow("1 to 256 units, not 0");
    expect(() => new ScsiTarget([disk])).toThrow("LUN 0 is no ScsiDisk or ScsiCdrom");
    expect(() => new ScsiTarget([unit, unit])).toThrow("LUN 1 is LUN 0 again");
    expect(() => new ScsiTarget([0, 1].map(() => new ScsiDisk(disk, { serial: "a" })))).toThrow('have the serial "a"');
    expect(() => new ScsiDisk(disk, { serial: "é" })).toThrow("printable ASCII");
    expect(() => new ScsiDisk(disk, { seriel: "a" })).toThrow('did you mean "serial"');
    expect(() => new ScsiDisk("disk.img")).toThrow("expected a Disk");
    expect(() => new ScsiCdrom(ramDisk(512))).toThrow("at least one block");
    expect(() => unit.reset("soft")).toThrow("the cause must be one of");
    expect(() => Object.assign(unit, { writeCache: true })).toThrow("writeCache must be one of");
    await expect(unit.execute([0])).rejects.toThrow("must be a Uint8Array");
    await expect(unit.execute(bytesOf(TEST_UNIT_READY), new Uint8Array(1))).rejects.toThrow("{ dataIn }");
  });
});

const NAMES = {
  none: "No additional sense information",
  manualInterventionRequired: "Not Ready.*manual intervention required",
  mediumNotPresent: "Not Ready.*Medium not present$",
  trayClosed: "Not Ready.*tray closed",
  trayOpen: "Not Ready.*tray open",
  writeError: "Medium Error.*Write error",
  unrecoveredReadError: "Medium Error.*Unrecovered read error",
  mediumFormatCorrupted: "Medium Error.*Medium format corrupted",
  internalTargetFailure: "Hardware Error.*Internal target failure",
  invalidFieldInCommandUnit: "Illegal Request.*Invalid field in command information unit",
  parameterListLengthError: "Illegal Request.*Parameter list length error",
  invalidOperationCode: "Illegal Request.*Invalid command operation code",
  lbaOutOfRange: "Illegal Request.*Logical block address out of range",
  invalidFieldInCdb: "Illegal Request.*Invalid field in cdb",
  logicalUnitNotSupported: "Illegal Request.*Logical unit not supported",
  invalidFieldInParameterList: "Illegal Request.*Invalid field in parameter list",
  incompatibleFormat: "Illegal Request.*incompatible format",
  savingParametersNotSupported: "Illegal Request.*Saving parameters not supported",
  mediumRemovalPrevented: "Illegal Request.*Medium removal prevented",
  illegalModeForThisTrack: "Illegal Request.*Illegal mode for this track",
  writeProtected: "Data Protect.*Write protected",
  spaceAllocationFailed: "Data Protect.*Space allocation failed",
  miscompareDuringVerify: "Miscompare.*during verify",
  hardReset: "Unit Attention.*Power on, reset, or bus device reset",
  logicalUnitReset: "Unit Attention.*Bus device reset function",
  nexusLoss: "Unit Attention.*I_T nexus loss",
  mediumChanged: "Unit Attention.*medium may have changed",
  capacityChanged: "Unit Attention.*Capacity data has changed",
};

testWith({ sg_decode_sense: "sg3-utils" })("sg3-utils reads each sense as what we call it", async () => {
  for (const [name, sense] of Object.entries({ ...Senses, ...ATTENTIONS })) {
    const text = await outputOf("sg_decode_sense", ["--nospace", hexOf(sense.inFixedFormat())]);
    expect(text.trim()).toMatch(new RegExp(NAMES[name] ?? `no name for ${name}`, "s"));
  }
});
