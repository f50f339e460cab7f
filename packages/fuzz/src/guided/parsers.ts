// What scripts/fuzz/guided.js gives to Jazzer.js: for each parser, a check of any bytes and some bytes to start from.
import { connect } from "node:net";
import { join } from "node:path";
import { type Disk, ramDisk } from "@guestio/disk";
import { GuestMemory } from "@guestio/guestmem";
import { partition } from "@guestio/layers";
import { expectError } from "@guestio/testing";
import { layOutQueue, VirtioBlkDevice, type VirtioError } from "@guestio/virtio";
import fc from "fast-check";
import { inScratchFolder } from "../scratch.ts";
import { exerciseImage, fileOf } from "../targets/images/exercise.ts";
import { makeQcow2, qcow2 } from "../targets/images/qcow2.ts";
import { renewChecksums, vhd } from "../targets/images/vhd.ts";
import { checkJobFile } from "../targets/job-file.ts";
import { withServer as withNbdServer } from "../targets/nbd/served.ts";
import { exerciseClient } from "../targets/nbd/wrong-replies.ts";
import { eventually, passTurns } from "../targets/turns.ts";
import { DESCRIPTORS, encode, RawFrontEnd, startUp } from "../targets/virtio/front-end.ts";
import { blockRequest, DISK_SIZE, featuresOf, GUEST_SIZE, Guest, type GuestSettings } from "../targets/virtio/guest.ts";
import { withServer as withVhostUserServer } from "../targets/virtio/vhost-user.ts";
import { DEVICE_ERRORS } from "../targets/virtio/virtqueue.ts";
import { recordNbd, smallMbr, smallVhd } from "./seeds.ts";

interface Parser {
  check(bytes: Buffer): Promise<void> | void;
  seeds(): Promise<Uint8Array[]> | Uint8Array[];
}

const OFFSETS = [0, 512, 4096, 65536];
const queueSettings = (choice: number): GuestSettings => ({
  base: 0,
  queueSize: 8,
  isPacked: choice % 2 === 1,
  hasEventIndex: choice % 4 > 1,
});

async function bytesOf(file: Disk, length = file.size): Promise<Uint8Array> {
  const bytes = new Uint8Array(length);
  await file.read(0, bytes);
  return bytes;
}

/** The input is all of the guest's memory. Its last byte chooses the kind of queue. */
const virtqueue: Parser = {
  async check(bytes) {
    const memory = GuestMemory.wrap(new Uint8Array(GUEST_SIZE));
    memory.writeAt(0, bytes.subarray(0, GUEST_SIZE));
    const errors: VirtioError[] = [];
    const device = new VirtioBlkDevice(ramDisk(DISK_SIZE), { onError: (error) => errors.push(error) });
    device.acceptFeatures(featuresOf(queueSettings(bytes.at(-1) ?? 0)));
    device.startQueue(0, { memory, layout: layOutQueue(0, 8), interrupt() {} });
    await passTurns(1);
    await device.reset();
    for (const error of errors) expectError("the device", error, DEVICE_ERRORS);
  },
  seeds: () =>
    fc.sample(blockRequest, { seed: 1, numRuns: 16 }).map((request, index) => {
      const bytes = new Uint8Array(GUEST_SIZE);
      const transport = { kick() {}, takeInterrupt: () => false };
      new Guest(GuestMemory.wrap(bytes), queueSettings(index), transport, ramDisk(0)).offer(request);
      return bytes.fill(index, -1);
    }),
};

/** The input is records: a byte with a bit for each descriptor to pass, a byte of length, and the bytes to send. */
const vhostUser: Parser = {
  check: (bytes) =>
    withVhostUserServer(async (path) => {
      const frontEnd = new RawFrontEnd(path, 0);
      for (let at = 0, sent = 0; at + 2 < bytes.length && sent < 32; at += 2 + bytes.readUInt8(at + 1), sent++) {
        const descriptors = DESCRIPTORS.filter((_, bit) => bytes.readUInt8(at) & (1 << bit));
        frontEnd.send(bytes.subarray(at + 2, at + 2 + bytes.readUInt8(at + 1)), descriptors);
      }
      frontEnd.kick();
      await passTurns(40);
      await frontEnd.close();
    }),
  seeds: () =>
    [0, 1].map((choice) =>
      Buffer.concat(
        startUp(queueSettings(choice), true).flatMap((message) => {
          const bits = message.descriptors.reduce((bits, name) => bits | (1 << DESCRIPTORS.indexOf(name)), 0);
          return [Uint8Array.of(bits, encode(message).length), encode(message)];
        }),
      ),
    ),
};

export const PARSERS: Record<string, Parser> = {
  qcow2: {
    check: async (bytes) => exerciseImage(qcow2, await fileOf(bytes), OFFSETS),
    seeds: () =>
      Promise.all(
        [0, 1, 2, 3].map(async (variant) => {
          const flags = { isVersion2: variant === 1, hasBacking: variant === 2, isCompressed: variant === 3 };
          const image = { size: 2 ** 17, clusterSize: 512, refcountBits: 16, sectorsCut: 0 } as const;
          return bytesOf(
            await makeQcow2({ ...image, ...flags, writes: [0], bitmaps: variant === 0 ? [512] : [], damages: [] }),
          );
        }),
      ),
  },
  vhd: {
    async check(bytes) {
      const file = await fileOf(bytes);
      await renewChecksums(file);
      await exerciseImage(vhd, file, OFFSETS);
    },
    seeds: async () => [await bytesOf(await smallVhd("fixed")), await bytesOf(await smallVhd("dynamic"))],
  },
  partitions: {
    async check(bytes) {
      const disk = await fileOf(bytes);
      await disk.resize(2 ** 20);
      for (const number of [1, 5]) {
        await partition(disk, { number }).catch((error) =>
          expectError("a table", error, ["DISK_OPEN_FAILED", "DISK_CORRUPT"]),
        );
      }
    },
    seeds: () => [0x83, 0x05, 0xee].map(smallMbr),
  },
  "job-file": {
    check: (bytes) => checkJobFile(bytes.toString()),
    seeds: () => [
      Buffer.from("[global]\nsize=1g\nbssplit=4k/50:8k/\n[job]\nrw=randrw\nrandom_distribution=zipf:1.2\nruntime=5m\n"),
    ],
  },
  virtqueue,
  "vhost-user": vhostUser,
  "nbd-server": {
    check: (bytes) =>
      withNbdServer(4096, async (path) => {
        const socket = connect(path).on("error", () => {});
        socket.resume().end(bytes);
        await eventually("the server's hang-up", () => socket.destroyed).finally(() => socket.destroy());
      }),
    seeds: async () => [(await recordNbd()).fromClient],
  },
  "nbd-client": {
    check: (bytes) =>
      inScratchFolder((folder) =>
        exerciseClient(join(folder, "socket"), (client) => {
          // One record answers each thing that the client says: two bytes of length, and the bytes.
          let at = 0;
          const answer = () => {
            if (at + 2 > bytes.length) return void client.end();
            const end = at + 2 + bytes.readUInt16BE(at);
            client.write(bytes.subarray(at + 2, end));
            at = end;
          };
          client.on("data", answer);
          answer();
        }),
      ),
    seeds: async () => [(await recordNbd()).fromServer],
  },
};
