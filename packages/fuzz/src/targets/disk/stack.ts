import { type Disk, roundUp, withSectorSize } from "@guestio/disk";
import { type CheckReport, checkQcow2, checkVhd, createQcow2, createVhd, openQcow2, openVhd } from "@guestio/formats";
import {
  crypt,
  delay,
  faults,
  fileOverlay,
  overlay,
  readOnlyView,
  slice,
  stripe,
  throttle,
  volatile,
} from "@guestio/layers";
import { expectSame, noise } from "@guestio/testing";
import type { Cover, Layer } from "./descriptions.ts";
import type { Media, Opener } from "./media.ts";

type Qcow2 = Extract<Layer, { kind: "qcow2" }>;

const KEY = noise(1, 64);
/** Room for all that one case writes, for an image on a disk that cannot grow. */
const roomForImage = (size: number) => 2 * Math.min(size, 2 ** 25) + 2 ** 23;

/** Whatever has happened to an image, a power cut included, it must be sound when it is opened. */
async function checked(file: Disk, check: (file: Disk) => Promise<CheckReport>): Promise<Disk> {
  expectSame("what a check finds in the image", (await check(file)).errors, []);
  return file;
}

async function initialised(below: Opener, create: (file: Disk) => Promise<void>): Promise<Opener> {
  const file = await below();
  await create(file);
  await file.close();
  return below;
}

async function qcow2On(below: Opener, media: Media, layer: Qcow2, size: number, backing?: Opener): Promise<Opener> {
  const { refcountBits, isVersion2, cacheSize } = layer;
  // Small clusters on a large disk make megabytes of tables, which each check would read.
  const clusterSize = size > 2 ** 28 ? Math.max(layer.clusterSize, 16384) : layer.clusterSize;
  const format = isVersion2 ? { version: 2 as const } : { refcountBits };
  const settings = { size, clusterSize, ...format, backing: backing && { name: "base", format: "raw" } };
  const open = await initialised(below, (file) => createQcow2(file, settings));
  const openBacking = backing && (async () => readOnlyView(await backing()));
  return async () =>
    openQcow2(await checked(await open(), checkQcow2), { cacheSize, bounceBudget: media.bounceBudget, openBacking });
}

function simpleLayer(layer: Layer, below: Disk, { bounceBudget }: Media): Disk {
  switch (layer.kind) {
    case "crypt":
      return crypt(below, { key: KEY, sectorSize: layer.sectorSize, allowDiscards: layer.allowDiscards, bounceBudget });
    case "sector-size":
      return withSectorSize(below, layer.sectorSize);
    case "delay":
      return delay(below, { flush: 0.1 });
    case "throttle":
      return throttle(below, { iops: 1e6 });
    case "faults":
      return faults(below, { rules: [{ fault: "io-error", after: 2 ** 40 }] });
    default:
      return volatile(below, { cacheSize: 65536 });
  }
}

/** Makes the storage for a disk of `size` bytes with these layers, innermost first. */
export async function createStack(media: Media, layers: readonly Layer[], size: number): Promise<Opener> {
  const layer = layers.at(-1);
  if (!layer) return media.add(size);
  const provide = (size: number) => createStack(media, layers.slice(0, -1), size);
  const provideFile = (room: number) => (layers.length === 1 ? media.add(undefined) : provide(room));
  switch (layer.kind) {
    case "qcow2":
      return qcow2On(await provideFile(roomForImage(size)), media, layer, size);
    case "vhd": {
      // A dynamic image adds its blocks at the end of its file, which has to grow.
      const type = layers.length === 1 || layers.at(-2)?.kind === "qcow2" ? layer.type : "fixed";
      // A new fixed image is zeroed, which on an encrypted disk means writing every byte of it.
      if (type === "fixed" && size > 2 ** 20 && layers.some(({ kind }) => kind === "crypt")) return provide(size);
      const below = await provideFile(type === "fixed" ? size + 4096 : 2 ** 16);
      const open = await initialised(below, (file) => createVhd(file, { size, type }));
      return async () => openVhd(await checked(await open(), checkVhd));
    }
    case "slice": {
      const below = await provide(layer.start + size + 4096);
      return async () => slice(await below(), { start: layer.start, size });
    }
    case "stripe": {
      const { disks, chunkSize } = layer;
      const members: Opener[] = [];
      while (members.length < disks) members.push(await provide(roundUp(size, disks * chunkSize) / disks));
      return async () => slice(stripe(await Promise.all(members.map((open) => open())), { chunkSize }), { size });
    }
    default: {
      const below = await provide(size);
      return async () => simpleLayer(layer, await below(), media);
    }
  }
}

export async function createCover(media: Media, cover: Cover, base: Opener, size: number): Promise<Opener> {
  if (cover.kind === "qcow2") return qcow2On(await media.add(undefined), media, cover, size, base);
  if (cover.kind === "overlay") return async () => overlay(await base());
  const path = media.newPath();
  return async () => fileOverlay(await base(), { path });
}
