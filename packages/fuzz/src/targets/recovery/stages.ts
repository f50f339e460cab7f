import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { backendOver, Disk, featuresOf, follow, forward, roundUp, withSectorSize } from "@guestio/disk";
import {
  checkQcow2,
  checkVhd,
  checkVhdx,
  createQcow2,
  createVhd,
  createVhdx,
  openQcow2,
  openVhd,
  openVhdx,
} from "@guestio/formats";
import {
  crypt,
  delay,
  faults,
  luks,
  overlay,
  overlayInFile,
  readOnlyView,
  record,
  slice,
  stripe,
  throttle,
  trace,
  trackChanges,
  volatile,
} from "@guestio/layers";
import { noise } from "@guestio/testing";
import { DATA_OFFSET, luks1Start, luks2Json, luks2Start, PASSPHRASE } from "../images/luks-volume.ts";
import { BitmapWatch } from "./bitmap-watch.ts";
import { overlayOnCache } from "./cached.ts";
import { nbdHop } from "./nbd-hop.ts";
import { servedFile } from "./served.ts";
import type { Opener } from "./server.ts";
import type { Site, Stage } from "./site.ts";
import { virtioHop } from "./virtio-hop.ts";

const KEY = noise(1, 64);
const BOUNCE_BUDGET = 65536;
const MiB = 2 ** 20;

let luksStarts: Uint8Array[] | undefined;

/** A stage that stores nothing of its own. */
const layer =
  (wrap: (site: Site) => (below: Disk) => Disk, { isForgetful = false } = {}): Stage["create"] =>
  async (site, size) => {
    const [below, wrapped] = [await site.below(size), wrap(site)];
    return async (process) => {
      process.isForgetful ||= isForgetful;
      return wrapped(await below(process));
    };
  };

/** The log loses its name at once, so a case leaves nothing behind however it ends. */
function logged(open: (path: string) => Disk): Disk {
  const folder = mkdtempSync(join(tmpdir(), "guestio-recovery-"));
  try {
    return open(join(folder, "log"));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** An overlay in RAM keeps the contract of a flush if each flush commits it. */
function committedOverlay(below: Disk): Disk {
  const changes = overlay(below);
  return new Disk(
    backendOver(changes, {
      // Not every base could follow a resize, and each commit would then fail.
      supports: featuresOf(changes).filter((feature) => feature !== "resize"),
      start(request, completion) {
        if (request.kind === "flush") follow(changes.commit(), completion);
        else forward(changes, request, completion);
      },
      close: () => changes.commit(),
    }),
  );
}

/** A program that flushes the disk below its guest now and then, and makes nothing of a failure. */
const flushedByHost =
  ({ world }: Site) =>
  (below: Disk): Disk =>
    new Disk(
      backendOver(below, {
        start(request, completion) {
          if (!world.isCalm && world.random.chance(0.2)) below.flush().catch((error) => world.observe(error));
          forward(below, request, completion);
        },
      }),
    );

interface Qcow2Settings {
  readonly backing?: Opener;
  readonly hasBitmaps?: boolean;
}

function qcow2(site: Site, file: Opener, size: number, { backing, hasBitmaps }: Qcow2Settings = {}): Promise<Opener> {
  const { world } = site;
  // Small clusters make the refcount table grow, but each batch then has thousands of them.
  const clusterSize = world.random.chance(0.15) ? world.pick([512, 512, 2048]) : world.pick([4096, 16384]);
  const format =
    !hasBitmaps && world.random.chance(0.2) ? { version: 2 as const } : { refcountBits: world.pick([1, 16, 64, 64]) };
  const cacheSize = world.pick([0, 2 ** 20]);
  return site.image(file, {
    create: (disk) => createQcow2(disk, { size, clusterSize, ...format, backing: backing && { name: "base" } }),
    check: checkQcow2,
    open: (disk, process) =>
      openQcow2(disk, {
        cacheSize,
        bounceBudget: BOUNCE_BUDGET,
        openBacking: backing && (async () => readOnlyView(await backing(process))),
      }),
  });
}

/** Every format, layer and protocol that a stack can have. A new one joins the simulator by an entry here. */
export const STAGES = {
  qcow2: {
    weight: 6,
    resizes: "always",
    create: async (site, size) => qcow2(site, await site.file(size), size),
  },
  "qcow2 with a backing file": {
    weight: 4,
    resizes: "always",
    create: async (site, size) =>
      qcow2(site, await site.file(size), size, { backing: await site.filled(site.medium({ size })) }),
  },
  "qcow2 with a dirty bitmap": {
    resizes: "always",
    async create(site, size) {
      const image = await qcow2(site, await site.file(size), size, { hasBitmaps: true });
      const watch = new BitmapWatch(site.world);
      const open: Opener = async (process) => watch.over(await image(process), process);
      return site.prepared(open, async () => {});
    },
  },
  vhd: {
    weight: 4,
    async create(site, size) {
      const type = site.canGrow ? "dynamic" : "fixed";
      return site.image(await site.below(type === "dynamic" ? 4096 : size + 4096), {
        create: (disk) => createVhd(disk, { size, type }),
        check: checkVhd,
        open: (disk) => openVhd(disk),
      });
    },
  },
  vhdx: {
    weight: 1,
    async create(site, size) {
      const type = size <= 8 * MiB && site.world.random.chance(0.2) ? "fixed" : "dynamic";
      const sectorSize = site.world.pick([512, 512, 4096]);
      // An empty image takes 4 MiB. A file that cannot grow has room for eight blocks at most.
      const capacity = 4 * MiB + Math.min(roundUp(size, MiB), 8 * MiB);
      return site.image(await site.below(site.canGrow ? 4096 : capacity), {
        create: (disk) => createVhdx(disk, { size, type, sectorSize, blockSize: MiB }),
        check: (disk) => checkVhdx(disk),
        open: (disk) => openVhdx(disk),
      });
    },
  },
  "overlay in a file": {
    weight: 4,
    async create(site, size) {
      const base = await site.filled(await site.below(size));
      const slots = site.world.pick([2, 8, 64]);
      let file: Opener | undefined;
      return async (process) => {
        const disk = await base(process);
        file ??= site.medium({ size: 0, sectorSize: disk.sectorSize, isLocalFile: true });
        return overlayInFile(disk, await file(process), slots);
      };
    },
  },
  "overlay in RAM": { create: layer(() => committedOverlay, { isForgetful: true }) },
  "overlay on a cache": { create: overlayOnCache },
  "snapshots, backups and moves": {
    isBottom: true,
    resizes: "always",
    create: ({ world }, size) => servedFile(world, size),
  },
  nbd: { weight: 6, create: async (site, size) => nbdHop(site.world, await site.below(size)) },
  "vhost-user": { weight: 4, create: async (site, size) => virtioHop(site.world, await site.below(size)) },
  volatile: {
    resizes: "as below",
    create: layer(() => (below) => volatile(below, { cacheSize: 32768 }), { isForgetful: true }),
  },
  crypt: {
    writesZeroes: true,
    create: layer(({ world }) => {
      const options = { key: KEY, allowDiscards: world.random.chance(0.5), bounceBudget: BOUNCE_BUDGET };
      return (below) => crypt(below, options);
    }),
  },
  luks: {
    writesZeroes: true,
    async create(site, size) {
      const { random } = site.world;
      luksStarts ??= await Promise.all([luks1Start(), luks2Start(JSON.stringify(luks2Json()))]);
      const start = site.world.pick(luksStarts);
      const below = await site.prepared(await site.below(DATA_OFFSET + size), (disk) => disk.write(0, start));
      const options = { passphrase: PASSPHRASE, allowDiscards: random.chance(0.5), bounceBudget: BOUNCE_BUDGET };
      return async (process) => luks(await below(process), options);
    },
  },
  "sector size": {
    create: layer(({ world }) => {
      const sectorSize = world.pick([512, 4096]);
      return (below) => withSectorSize(below, sectorSize);
    }),
  },
  "delay, throttle and faults": {
    resizes: "as below",
    create: layer(({ world }) => (below) => {
      const clock = { now: () => 0, sleep: () => world.later() };
      const slow = throttle(delay(below, { flush: 1, clock }), { iops: 100, clock });
      return faults(slow, { rules: [{ fault: "io-error", after: 2 ** 40 }] });
    }),
  },
  "a host that flushes too": { resizes: "as below", create: layer(flushedByHost) },
  record: {
    resizes: "as below",
    writesZeroes: true,
    create: layer(() => (below) => logged((path) => record(below, { path }))),
  },
  "trace and change tracking": {
    weight: 1,
    resizes: "as below",
    create: layer(() => (below) => trackChanges(logged((path) => trace(below, { path })))),
  },
  slice: {
    async create(site, size) {
      const below = await site.below(size + 8192);
      return async (process) => slice(await below(process), { start: 4096, size });
    },
  },
  stripe: {
    async create(site, size) {
      const chunkSize = 8192;
      const share = roundUp(size, 2 * chunkSize) / 2;
      const [left, right] = [await site.below(share), await site.below(share)];
      return async (process) => stripe([await left(process), await right(process)], { chunkSize });
    },
  },
} satisfies Record<string, Stage>;

export type StageName = keyof typeof STAGES;
