import {
  checkFlags,
  checkLayer,
  checkNumbers,
  Disk,
  type DiskBackend,
  type DiskGeometry,
  type DiskRequest,
  type LayerOptions,
  type ReadRequest,
  type WriteRequest,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { BouncePool } from "@guestio/guestmem";
import { loadKey } from "./key.ts";
import { transformOnWorker } from "./workers.ts";
import { Xts, type XtsRun } from "./xts.ts";

export interface CryptOptions extends LayerOptions {
  /** A file of 32, 48 or 64 raw bytes: the data key, then the tweak key. */
  readonly keyFile?: string | undefined;
  /** The same bytes, in place of `keyFile`. */
  readonly key?: Uint8Array | undefined;
  /** The bytes that are encrypted as one unit: 512 (the default, whatever the disk's sector), 1024, 2048 or 4096. */
  readonly sectorSize?: number | undefined;
  /** Added to each tweak, in 512-byte sectors. The default is 0. */
  readonly ivOffset?: number | undefined;
  /** The tweak counts units of `sectorSize`, and not of 512 bytes. The default is false. */
  readonly ivLargeSectors?: boolean | undefined;
  /** Passes discards on, which shows which parts of the disk are in use. The default is false. */
  readonly allowDiscards?: boolean | undefined;
  /** The most memory for requests in flight, in bytes. The default is 32 MiB. */
  readonly bounceBudget?: number | undefined;
}

type Feature = "fua" | "discard";

const TWEAK_UNIT = 512;
const SECTOR_SIZES = [512, 1024, 2048, 4096];
const MAX_TRANSFER = 2 ** 20;
/** Below this, sending the work to a thread costs more than doing it. */
const WORKER_THRESHOLD = 128 * 1024;

class CryptBackend implements DiskBackend<Feature> {
  readonly name: string;
  readonly geometry: DiskGeometry;
  readonly supports: readonly Feature[];
  readonly maxTransfer: number;
  readonly inner: readonly Disk[];
  bytesBounced = 0;

  readonly #disk: Disk;
  readonly #options: CryptOptions;
  readonly #key: Uint8Array;
  readonly #xts: Xts;
  readonly #pool: BouncePool;

  constructor(disk: Disk, options: CryptOptions) {
    const { bounceBudget = 32 * 2 ** 20 } = options;
    const sectorSize = Math.max(options.sectorSize ?? TWEAK_UNIT, disk.sectorSize);
    const smallestBudget = Math.max(sectorSize, 4096);
    if (bounceBudget < smallestBudget) {
      throw invalidArgument(`crypt: bounceBudget must be at least ${smallestBudget}, not ${bounceBudget}`);
    }
    const discards = options.allowDiscards === true && disk.supports("discard");
    this.name = disk.name;
    this.geometry = {
      size: disk.size - (disk.size % sectorSize),
      sectorSize,
      physicalSectorSize: Math.max(sectorSize, disk.physicalSectorSize),
      readOnly: disk.readOnly,
    };
    this.supports = discards ? ["fua", "discard"] : ["fua"];
    this.maxTransfer = Math.min(MAX_TRANSFER, 2 ** Math.floor(Math.log2(bounceBudget)));
    this.inner = [disk];
    this.#disk = disk;
    this.#options = options;
    this.#key = loadKey(options.keyFile, options.key);
    this.#xts = new Xts(this.#key);
    this.#pool = new BouncePool({ budget: bounceBudget });
  }

  submit(request: DiskRequest<Feature>): Promise<void> {
    return "buffers" in request ? this.#transfer(request) : this.#disk.submit(request);
  }

  async close(): Promise<void> {
    this.#key.fill(0);
    if (!this.#options.keepOpen) await this.#disk.close();
  }

  /** The guest can read and change its pages at any time, so ciphertext and half-done work never enter them. */
  async #transfer(request: ReadRequest | WriteRequest): Promise<void> {
    const { offset, buffers } = request;
    const bounce = await this.#pool.acquire(buffers.length);
    try {
      const { bytes } = bounce;
      const encrypted = { ...request, buffers: bounce.buffers };
      if (request.kind === "read") {
        await this.#disk.submit(encrypted);
        await this.#transform("decrypt", offset, bytes);
        buffers.writeAt(0, bytes);
      } else {
        buffers.readAt(0, bytes);
        await this.#transform("encrypt", offset, bytes);
        await this.#disk.submit(encrypted);
      }
      this.bytesBounced += bytes.length;
    } finally {
      this.#pool.release(bounce);
    }
  }

  #transform(direction: XtsRun["direction"], offset: number, bytes: Uint8Array): Promise<void> | void {
    const { sectorSize: unitSize = TWEAK_UNIT, ivOffset = 0, ivLargeSectors } = this.#options;
    const sectorsPerTweak = ivLargeSectors ? unitSize / TWEAK_UNIT : 1;
    const firstTweak = (offset / TWEAK_UNIT + ivOffset) / sectorsPerTweak;
    const run = { direction, unitSize, firstTweak, tweakStep: unitSize / TWEAK_UNIT / sectorsPerTweak };
    if (bytes.length < WORKER_THRESHOLD) return this.#xts.transform(bytes, run);
    return transformOnWorker({ key: this.#key, bytes, run });
  }
}

/** AES-XTS with the sector number as its tweak: the same bytes as dm-crypt's `aes-xts-plain64`. */
export function crypt(inner: Disk, options: CryptOptions): Disk {
  const known = ["keyFile", "key", "sectorSize", "ivOffset", "ivLargeSectors", "allowDiscards", "bounceBudget"];
  checkLayer("crypt", inner, options, known);
  const { sectorSize = TWEAK_UNIT, ivOffset = 0, ivLargeSectors, allowDiscards, bounceBudget } = options;
  checkFlags("crypt", { ivLargeSectors, allowDiscards });
  checkNumbers("crypt", "a whole number from 0 on", { ivOffset, bounceBudget });
  if (!SECTOR_SIZES.includes(sectorSize)) {
    throw invalidArgument(`crypt: sectorSize must be one of ${SECTOR_SIZES.join(", ")}, not ${sectorSize}`);
  }
  if (
    ivOffset % (sectorSize / TWEAK_UNIT) !== 0 ||
    !Number.isSafeInteger(ivOffset + Math.ceil(inner.size / TWEAK_UNIT))
  ) {
    const rule = `a multiple of ${sectorSize / TWEAK_UNIT} that keeps every tweak below 2^53`;
    throw invalidArgument(`crypt: ivOffset must be ${rule}, not ${ivOffset}`);
  }
  return new Disk(new CryptBackend(inner, { ...options }));
}
