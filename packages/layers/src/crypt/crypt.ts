import {
  backendOver,
  type Completion,
  checkFlags,
  checkLayer,
  checkNumbers,
  Disk,
  type DiskFeature,
  type DiskGeometry,
  type DiskRequest,
  dirtyBitmapsOf,
  Finally,
  follow,
  forward,
  type LayerChanges,
  type LayerOptions,
  type ReadRequest,
  type WriteRequest,
  withGetters,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { type BounceBuffer, BouncePool } from "@guestio/guestmem";
import type { XtsCipher } from "@guestio/native";
import { openCipher } from "./cipher.ts";
import { loadKey } from "./key.ts";
import { EncryptedSize } from "./size.ts";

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

const TWEAK_UNIT = 512;
const SECTOR_SIZES = [512, 1024, 2048, 4096];
const MAX_TRANSFER = 2 ** 20;
const DEFAULT_BOUNCE_BUDGET = 32 * 2 ** 20;
/** Below this, sending the work to a thread costs more than doing it. From here on it would hold up the event loop. */
const THREAD_THRESHOLD = 128 * 1024;

/** A completion that goes on with `step`. A failure before or in that step rejects `completion`. */
function continueWith(step: () => void, completion: Completion): Completion {
  return {
    resolve() {
      try {
        step();
      } catch (error) {
        completion.reject(error);
      }
    },
    reject: (error) => completion.reject(error),
  };
}

/** The guest can read and change its pages at any time, so ciphertext and half-done work stay in bounce buffers. */
class Encryption {
  bytesBounced = 0;

  readonly #inner: Disk;
  readonly #pool: BouncePool;
  readonly #ivOffset: number;
  readonly #sectorsPerTweak: number;
  readonly #encrypter: XtsCipher;
  readonly #decrypter: XtsCipher;

  constructor(inner: Disk, pool: BouncePool, options: CryptOptions) {
    const { sectorSize: unitSize = TWEAK_UNIT, ivOffset = 0, ivLargeSectors } = options;
    this.#inner = inner;
    this.#pool = pool;
    this.#ivOffset = ivOffset;
    this.#sectorsPerTweak = ivLargeSectors ? unitSize / TWEAK_UNIT : 1;
    const tweakStep = unitSize / TWEAK_UNIT / this.#sectorsPerTweak;
    const key = loadKey(options.keyFile, options.key);
    try {
      this.#encrypter = openCipher({ key, direction: "encrypt", unitSize, tweakStep });
      this.#decrypter = openCipher({ key, direction: "decrypt", unitSize, tweakStep });
    } finally {
      key.fill(0);
    }
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind !== "read" && request.kind !== "write") {
      forward(this.#inner, request, completion);
      return;
    }
    const bounce = this.#pool.acquire(request.buffers.length);
    if (bounce instanceof Promise) bounce.then((lent) => this.#transfer(request, lent, completion));
    else this.#transfer(request, bounce, completion);
  }

  wipeKey(): void {
    this.#encrypter.close();
    this.#decrypter.close();
  }

  #transfer(request: ReadRequest | WriteRequest, bounce: BounceBuffer, completion: Completion): void {
    const releasing = new Finally(() => this.#pool.release(bounce), completion);
    try {
      if (request.kind === "read") this.#read(request, bounce, releasing);
      else this.#write(request, bounce, releasing);
    } catch (error) {
      releasing.reject(error);
    }
  }

  #read({ offset, buffers }: ReadRequest, bounce: BounceBuffer, completion: Completion): void {
    const deliver = continueWith(() => {
      buffers.writeAt(0, bounce.bytes);
      this.bytesBounced += bounce.length;
      completion.resolve();
    }, completion);
    const decrypt = continueWith(() => follow(this.#apply(this.#decrypter, offset, bounce), deliver), completion);
    forward(this.#inner, { kind: "read", offset, buffers: bounce.buffers }, decrypt);
  }

  #write({ offset, buffers, fua = false }: WriteRequest, bounce: BounceBuffer, completion: Completion): void {
    buffers.readAt(0, bounce.bytes);
    this.bytesBounced += bounce.length;
    const encrypted: WriteRequest = { kind: "write", offset, buffers: bounce.buffers, fua };
    const store = continueWith(() => forward(this.#inner, encrypted, completion), completion);
    follow(this.#apply(this.#encrypter, offset, bounce), store);
  }

  #apply(cipher: XtsCipher, offset: number, { bytes }: BounceBuffer): Promise<void> | void {
    const firstTweak = (offset / TWEAK_UNIT + this.#ivOffset) / this.#sectorsPerTweak;
    if (bytes.length < THREAD_THRESHOLD) return cipher.transform(bytes, firstTweak);
    return cipher.transformOnThread(bytes, firstTweak);
  }
}

function checkCryptOptions(inner: Disk, options: CryptOptions): void {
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
}

/** AES-XTS with the sector number as its tweak: the same bytes as dm-crypt's `aes-xts-plain64`. */
export function crypt(inner: Disk, options: CryptOptions): Disk {
  checkCryptOptions(inner, options);
  const { keepOpen, allowDiscards, ivOffset = 0, bounceBudget = DEFAULT_BOUNCE_BUDGET } = options;
  const sectorSize = Math.max(options.sectorSize ?? TWEAK_UNIT, inner.sectorSize);
  const smallestBudget = Math.max(sectorSize, 4096);
  if (bounceBudget < smallestBudget) {
    throw invalidArgument(`crypt: bounceBudget must be at least ${smallestBudget}, not ${bounceBudget}`);
  }
  // The disk below may grow, and every tweak must stay a safe integer.
  const maxSize = (Number.MAX_SAFE_INTEGER - ivOffset) * TWEAK_UNIT;
  const encryption = new Encryption(inner, new BouncePool({ budget: bounceBudget }), options);
  const maxTransfer = Math.min(MAX_TRANSFER, 2 ** Math.floor(Math.log2(bounceBudget)));
  const size = new EncryptedSize(inner, { sectorSize, maxSize, maxTransfer }, (write, completion) =>
    encryption.start(write, completion),
  );
  const passedOn: DiskFeature[] = allowDiscards ? ["discard", "resize"] : ["resize"];
  const changes: LayerChanges = {
    keepOpen,
    supports: ["fua", ...passedOn.filter((feature) => inner.supports(feature))],
    maxTransfer,
    geometry: (below: DiskGeometry) => ({
      size: size.above(below.size),
      sectorSize,
      afterDiscard: "unspecified",
    }),
    start(request, completion) {
      if (request.kind === "resize") follow(size.change(request), completion);
      else encryption.start(request, completion);
    },
    dirtyBitmaps: () => dirtyBitmapsOf(inner),
    close: () => encryption.wipeKey(),
  };
  return new Disk(backendOver(inner, withGetters({ bytesBounced: () => encryption.bytesBounced }, changes)));
}
