import { deepStrictEqual } from "node:assert";
import { createCipheriv, createDecipheriv, createHash, pbkdf2Sync } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { outputOf } from "../../../test/support/run.ts";
import { scratchFile, scratchFolder } from "../../../test/support/scratch.ts";
import { openFile, ramDisk } from "../../disk/src/index.ts";
import { allocateAligned } from "../../guestmem/src/index.ts";
import { openSslXts } from "../../native/src/index.ts";
import { portableCipher } from "../src/crypt/cipher.ts";
import { crypt, faults, slice } from "../src/index.ts";
import { bytesOf, diskWith, filled, noise } from "./disks.ts";

const key = noise(64, 7);
const counting = Uint8Array.from({ length: 512 }, (_, index) => index);

/** OpenSSL's own XTS, one sector at a time. */
function withOpenSsl(create, key, bytes, unitSize, tweakOf) {
  const units = Array.from({ length: bytes.length / unitSize }, (_, unit) => {
    const tweak = Buffer.alloc(16);
    tweak.writeBigUInt64LE(BigInt(tweakOf(unit)));
    return create(`aes-${key.length * 4}-xts`, key, tweak).update(
      bytes.subarray(unit * unitSize, (unit + 1) * unitSize),
    );
  });
  return new Uint8Array(Buffer.concat(units));
}

// From annex B of IEEE 1619-2007. A block depends on no later one, so a short vector is the start of a sector.
test.each([
  [1, "00".repeat(32), 0, filled(512, 0), /^917cf69ebd68b2ec9b9fe9a3eadda692cd43d2f59598ed858c02c2652fbf922e/],
  [
    2,
    "11".repeat(16) + "22".repeat(16),
    0x3333333333,
    filled(512, 0x44),
    /^c454185e6a16936e39334038acef838bfb186fff7480adc4289382ecd6d394f0/,
  ],
  [
    4,
    "2718281828459045235360287471352631415926535897932384626433832795",
    0,
    counting,
    /^27a7479befa1d476489f308cd4cfa6e2.*0a282df920147beabe421ee5319d0568$/,
  ],
  [
    10,
    "2718281828459045235360287471352662497757247093699959574966967627" +
      "3141592653589793238462643383279502884197169399375105820974944592",
    0xff,
    counting,
    /^1c3b3a102f770386e4836c99e370cf9b.*c4f36ffda9fcea70b9c6e693e148c151$/,
  ],
])("IEEE 1619 vector %i", async (_, hexKey, sector, plaintext, ciphertext) => {
  const stored = ramDisk(2 ** 50);
  const disk = crypt(stored, { key: Buffer.from(hexKey, "hex") });
  await disk.write(sector * 512, plaintext);
  expect(Buffer.from(await bytesOf(stored, sector * 512, 512)).toString("hex")).toMatch(ciphertext);
  deepStrictEqual(await bytesOf(disk, sector * 512, 512), plaintext);
});

test.each([
  ["512-byte units on a disk with larger sectors", 4096, {}, 512, (unit) => 2 ** 32 - 8 + unit],
  ["an IV offset", 512, { ivOffset: 3 }, 512, (unit) => 2 ** 32 - 5 + unit],
  ["large units", 512, { sectorSize: 4096 }, 4096, (unit) => 2 ** 32 - 8 + unit * 8],
  [
    "large units and IVs",
    512,
    { sectorSize: 4096, ivLargeSectors: true, ivOffset: 16 },
    4096,
    (unit) => 2 ** 29 + 1 + unit,
  ],
])("%s give OpenSSL's bytes, on this thread and on workers", async (_, sectorSize, options, unitSize, tweakOf) => {
  const offset = 2 ** 41 - 4096;
  for (const plaintext of [noise(40_960), noise(2 ** 20 + 8192)]) {
    const stored = ramDisk(2 ** 42, { sectorSize });
    const disk = crypt(stored, { key, ...options });
    await disk.write(offset, plaintext);
    const expected = withOpenSsl(createCipheriv, key, plaintext, unitSize, tweakOf);
    deepStrictEqual(await bytesOf(stored, offset, plaintext.length), expected);
    deepStrictEqual(await bytesOf(disk, offset, plaintext.length), plaintext);
    expect(disk.counters.bytesBounced).toBe(2 * plaintext.length);
  }
});

test("the addon's cipher and the portable one agree, on this thread and on others", async () => {
  const run = fc.record({
    key: fc.tuple(fc.constantFrom(32, 64), fc.nat(1000)).map(([length, seed]) => noise(length, seed + 1)),
    direction: fc.constantFrom("encrypt", "decrypt"),
    unitSize: fc.constantFrom(512, 1024, 2048, 4096),
    tweakStep: fc.constantFrom(1, 8),
    firstTweak: fc.oneof(fc.nat(9), fc.constantFrom(2 ** 32 - 3, 2 ** 53 - 2000)),
    units: fc.integer({ min: 1, max: 80 }),
    method: fc.constantFrom("transform", "transformOnThread"),
  });
  async function resultOf(open, { firstTweak, units, method, ...settings }) {
    const bytes = allocateAligned(units * settings.unitSize);
    bytes.set(noise(bytes.length));
    const cipher = open(settings);
    await cipher[method](bytes, firstTweak);
    cipher.close();
    return bytes.slice();
  }
  const agree = async (each) => deepStrictEqual(await resultOf(openSslXts, each), await resultOf(portableCipher, each));
  await fc.assert(fc.asyncProperty(run, agree), { numRuns: 60 });
});

test("AES-192, which OpenSSL has no XTS for, reads back in small and large requests", async () => {
  const stored = ramDisk(2 ** 18);
  const disk = crypt(stored, { key: noise(48) });
  const plaintext = noise(2 ** 18);
  await disk.write(0, plaintext);
  expect(Buffer.compare(await bytesOf(stored, 4096, 512), plaintext.subarray(4096, 4608))).not.toBe(0);
  deepStrictEqual(await bytesOf(disk, 4096, 512), plaintext.subarray(4096, 4608));
});

test.each([64, 48])("no copy of a key of %i bytes outlives the disk, and the caller's is untouched", async (length) => {
  const given = noise(length);
  const copies = [];
  const watchCopies = {
    construct: (Real, args) => {
      const made = new Real(...args);
      if (made.length === length) copies.push(made);
      return made;
    },
  };
  vi.stubGlobal("Uint8Array", new Proxy(Uint8Array, watchCopies));
  const disk = crypt(ramDisk(512), { key: given });
  vi.unstubAllGlobals();
  await disk.close();
  expect(copies.length).toBeGreaterThan(0);
  for (const copy of copies) deepStrictEqual(copy, filled(length, 0));
  deepStrictEqual(given, noise(length));
});

test("a large request is encrypted while the event loop runs", async () => {
  const stored = ramDisk(2 ** 22);
  const writing = crypt(stored, { key }).write(0, noise(2 ** 22));
  for (let tick = 0; tick < 100; tick++) await undefined;
  expect(stored.counters.writes).toBe(0);
  await writing;
  expect(stored.counters.bytesWritten).toBe(2 ** 22);
});

test("it follows the size of the disk below, in whole units", async () => {
  const stored = ramDisk(4096);
  const disk = crypt(stored, { key, sectorSize: 4096 });
  await stored.resize(8192 + 512);
  disk.refreshSize();
  expect(disk.size).toBe(8192);
  await disk.write(4096, filled(4096, 3));
  deepStrictEqual(await bytesOf(disk, 4096, 4096), filled(4096, 3));
});

/** The master key in slot 0 of a LUKS1 header, by section 4 of its specification. */
function luksKey(image, passphrase) {
  const [keyLength, slot] = [image.readUInt32BE(108), image.subarray(208)];
  const [start, stripes] = [slot.readUInt32BE(40) * 512, slot.readUInt32BE(44)];
  const slotKey = pbkdf2Sync(passphrase, slot.subarray(8, 40), slot.readUInt32BE(4), keyLength, "sha256");
  const split = withOpenSsl(createDecipheriv, slotKey, image.subarray(start, start + keyLength * stripes), 512, Number);
  const hashed = (bytes, half) =>
    createHash("sha256")
      .update(Uint8Array.of(0, 0, 0, half))
      .update(bytes.subarray(half * 32, half * 32 + 32))
      .digest();
  let merged = new Uint8Array(keyLength);
  for (let stripe = 0; stripe < stripes; stripe++) {
    if (stripe > 0) merged = Buffer.concat([hashed(merged, 0), hashed(merged, 1)]);
    merged = merged.map((byte, index) => byte ^ split[stripe * keyLength + index]);
  }
  return merged;
}

/** Checks that the payload reads as `plaintext`, and gives it new contents, which it returns. */
async function readAndRewrite(path, start, options, plaintext) {
  await using disk = crypt(slice(await openFile(path), { start }), options);
  deepStrictEqual(await bytesOf(disk), plaintext);
  const rewritten = noise(plaintext.length, 2);
  await disk.write(0, rewritten);
  return rewritten;
}

testWith({ "qemu-img": "qemu-utils" })("the payload of QEMU's LUKS image, both ways", async () => {
  const cwd = scratchFolder();
  const plaintext = noise(2 ** 20);
  writeFileSync(join(cwd, "plain"), plaintext);
  const convert = (...args) =>
    outputOf("qemu-img", ["convert", "--object", "secret,id=pass,data=open", ...args], { cwd });
  // QEMU times its key derivation, and gives up if the kernel has not yet counted any CPU time for it.
  const makeImage = (triesLeft) =>
    convert("-O", "luks", "-o", "key-secret=pass,iter-time=10", "plain", "luks").catch((error) =>
      triesLeft > 0 && error.message.includes("accurate CPU usage") ? makeImage(triesLeft - 1) : Promise.reject(error),
    );
  await makeImage(20);
  const image = readFileSync(join(cwd, "luks"));
  const keyFile = join(cwd, "key");
  writeFileSync(keyFile, luksKey(image, "open"));
  const rewritten = await readAndRewrite(join(cwd, "luks"), image.readUInt32BE(104) * 512, { keyFile }, plaintext);
  await convert("--image-opts", "driver=luks,key-secret=pass,file.filename=luks", "back");
  deepStrictEqual(new Uint8Array(readFileSync(join(cwd, "back"))), rewritten);
});

testWith({ cryptsetup: "cryptsetup-bin" })(
  "a LUKS2 payload in 4096-byte sectors that cryptsetup encrypted",
  async () => {
    const cwd = scratchFolder();
    const plaintext = noise(2 ** 20);
    for (const [name, bytes] of Object.entries({ data: plaintext, key, pass: "open" }))
      writeFileSync(join(cwd, name), bytes);
    const args =
      "reencrypt --encrypt -q --disable-locks --force-offline-reencrypt --header header --sector-size 4096 --key-file pass " +
      "--key-size 512 --volume-key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000 data";
    await outputOf("cryptsetup", args.split(" "), { cwd, env: { PATH: `${process.env.PATH}:/usr/sbin` } });
    await readAndRewrite(join(cwd, "data"), 0, { key, sectorSize: 4096 }, plaintext);
  },
);

test("the caller's pages never hold ciphertext", async () => {
  const below = faults(await diskWith(noise(4096)), { rules: [{ fault: "hang" }] });
  const disk = crypt(below, { key });
  const pages = filled(4096, 1);
  for (const request of [() => disk.write(0, pages), () => disk.read(0, pages)]) {
    const pending = request();
    await expect.poll(() => below.release() === 1 && pages.every((byte) => byte === 1)).toBe(true);
    await pending;
    deepStrictEqual(pages, filled(4096, 1));
  }
});

test("neither zeroes nor discards show below, unless discards are allowed", async () => {
  const stored = ramDisk(2 ** 16);
  const disk = crypt(stored, { key });
  await disk.writeZeroes(0, disk.size);
  await disk.discard(0, disk.size);
  deepStrictEqual(await bytesOf(stored), withOpenSsl(createCipheriv, key, filled(2 ** 16, 0), 512, Number));
  await crypt(stored, { key, allowDiscards: true }).discard(0, disk.size);
  deepStrictEqual(await bytesOf(stored), filled(2 ** 16, 0));
});

test("a key file that is no key is refused with its cause", () => {
  const keyFile = scratchFile("key");
  const open = () => crypt(ramDisk(512), { keyFile });
  expect(open).toThrow(/cannot read the key file .*ENOENT/);
  writeFileSync(keyFile, `${"ab".repeat(32)}\n`);
  expect(open).toThrow(/has 65 bytes, and ends with a newline; a key is 32, 48 or 64 raw bytes/);
  writeFileSync(keyFile, filled(5000, 1));
  expect(open).toThrow(/has 1024 or more bytes/);
});
