import { PAGE_SIZE, SharedMemory } from "@guestio/guestmem";
import { u64le } from "@guestio/layout";
import { describe, expect, onTestFinished, test } from "vitest";
import { configHeader, LOG_ALL, logDescription, ProtocolFeature } from "../../src/vhost-user/protocol.ts";
import {
  BLK_CONFIG_WCE,
  BLK_FLUSH,
  eventually,
  FLUSH,
  FORMATS,
  header,
  OK,
  READ,
  turns,
  WRITE,
} from "../support/test-driver.ts";
import { HIGH, REGION_SIZE, startServer, TestVmm } from "../support/test-front-end.ts";

const STATUS = { gpa: HIGH + 200 * PAGE_SIZE, length: 1 };
const STATUS_PAGE = STATUS.gpa / PAGE_SIZE;
const WHOLE_LOG = (HIGH + REGION_SIZE) / PAGE_SIZE / 8;

const readInto = (driver, page, length = 512) =>
  driver.send([header(READ)], [{ gpa: page * PAGE_SIZE, length }, STATUS]);

function setLogging(vmm, isOn) {
  vmm.features = isOn ? vmm.features | LOG_ALL : vmm.features & ~LOG_ALL;
  return vmm.setFeatures();
}

/** Gives the server a new bitmap, and returns a function that takes the pages marked in it. */
async function shareLog(vmm, size = WHOLE_LOG) {
  const backing = SharedMemory.memfd(size);
  onTestFinished(() => backing.release());
  await vmm.frontEnd.request("SET_LOG_BASE", logDescription.encode({ size: BigInt(size), fileOffset: 0n }), [
    backing.fd,
  ]);
  const [{ bytes }] = backing.pieces;
  return () => {
    const pages = [];
    for (let page = 0; page < 8 * size; page++) if (bytes[page >> 3] & (1 << (page & 7))) pages.push(page);
    bytes.fill(0);
    return pages;
  };
}

function lockedDisk(isHeld) {
  const handOver = {
    isHeld,
    isFree: true,
    releases: 0,
    async acquire() {
      if (!handOver.isFree) throw new Error("it is locked");
      handOver.isHeld = true;
    },
    async release() {
      await turns();
      handOver.releases++;
      handOver.isHeld = false;
    },
  };
  return handOver;
}

async function connected(options, features = BLK_FLUSH) {
  const served = await startServer(options);
  return { ...served, vmm: await new TestVmm(features).connect(served.socket) };
}

describe("the dirty log", () => {
  test.each(FORMATS)("has the data, the status and the %s ring, while it is on", async (_, format) => {
    const { vmm } = await connected({}, format | BLK_FLUSH);
    const offered = async (name) => u64le.decode(await vmm.frontEnd.request(name, new Uint8Array()));
    expect((await offered("GET_FEATURES")) & LOG_ALL).toBe(LOG_ALL);
    expect((await offered("GET_PROTOCOL_FEATURES")) & ProtocolFeature.LOG_SHMFD).toBe(ProtocolFeature.LOG_SHMFD);
    const driver = await vmm.startRing();
    const take = await shareLog(vmm);
    await driver.answerTo(readInto(driver, 5));
    expect(take()).toEqual([]);
    await setLogging(vmm, true);
    await driver.answerTo(readInto(driver, 6, 11 * PAGE_SIZE));
    await vmm.stopRing();
    expect(take()).toEqual([0, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, STATUS_PAGE]);
    await setLogging(vmm, false);
    await vmm.startRing();
    await driver.answerTo(readInto(driver, 5));
    expect(take()).toEqual([]);
  });

  test("has a read that began before it, in memory that has since been mapped anew", async () => {
    const { vmm, store } = await connected();
    const driver = await vmm.startRing();
    store.holds = true;
    const chain = readInto(driver, 9);
    await eventually(() => expect(store.held).toHaveLength(1));
    await vmm.sendTable();
    const take = await shareLog(vmm);
    await setLogging(vmm, true);
    store.releaseAll();
    await driver.answerTo(chain);
    expect(take()).toEqual([0, 9, STATUS_PAGE]);
  });

  test("loses nothing that was written while the bitmap was too small, or about to be replaced", async () => {
    const { vmm } = await connected();
    await setLogging(vmm, true);
    await shareLog(vmm, 8);
    const driver = await vmm.startRing();
    await driver.answerTo(readInto(driver, 9));
    expect((await shareLog(vmm))()).toEqual([0, 9, STATUS_PAGE]);
  });

  test("is refused if it is larger than its file", async () => {
    const { vmm, log } = await connected();
    const description = logDescription.encode({ size: 2n ** 21n, fileOffset: 0n });
    await expect(vmm.frontEnd.request("SET_LOG_BASE", description, [vmm.regions[0].backing.fd])).rejects.toThrow();
    expect(log).toEqual([expect.stringMatching(/SET_LOG_BASE.*do not fit in a file of 1048576 bytes/)]);
  });
});

describe("the disk", () => {
  test("is given up before the last ring of a migration has stopped, and taken back if the guest goes on", async () => {
    const handOver = lockedDisk(true);
    const { vmm } = await connected({ handOver });
    await vmm.startRing(0);
    await vmm.stopRing(0);
    const driver = await vmm.startRing(0);
    await vmm.startRing(1);
    await setLogging(vmm, true);
    await vmm.stopRing(0);
    expect(handOver.releases).toBe(0);
    await vmm.stopRing(1);
    expect(handOver.releases).toBe(1);
    await vmm.startRing(0);
    expect([(await driver.request([header(FLUSH)])).status, handOver.isHeld]).toEqual([OK, true]);
  });

  test("is not touched while another server has it, and goes back when the guest that arrived leaves", async () => {
    const handOver = Object.assign(lockedDisk(false), { isFree: false });
    const { vmm, store, log } = await connected({ handOver });
    const driver = await vmm.startRing(0, { position: 0 });
    const chain = readInto(driver, 9);
    await turns(50);
    expect([await vmm.stopRing(), store.requests]).toEqual([0, []]);
    expect(log).toEqual(["the guest waits for its disk: it is locked"]);
    await vmm.startRing();
    handOver.isFree = true;
    expect((await driver.answerTo(chain)).status).toBe(OK);
    vmm.frontEnd.channel.close();
    await eventually(() => expect(handOver.releases).toBe(1));
  });

  test("writes through for a guest that has arrived, until a flush shows that it knows of the cache", async () => {
    const { vmm, store } = await connected({ handOver: lockedDisk(false) }, BLK_FLUSH | BLK_CONFIG_WCE);
    await vmm.frontEnd.request(
      "GET_CONFIG",
      configHeader.encode({ offset: 0, size: 60, flags: 0 }, new Uint8Array(72)),
    );
    await vmm.shareInFlightArea();
    const driver = await vmm.startRing();
    const write = () => driver.request([header(WRITE), new Uint8Array(512)]);
    await write();
    const position = await vmm.stopRing();
    await vmm.shareInFlightArea();
    await vmm.startRing(0, { position });
    await write();
    await driver.request([header(FLUSH)]);
    await write();
    expect(store.requests.filter(({ kind }) => kind === "write").map(({ fua }) => fua)).toEqual([true, true, false]);
  });
});
