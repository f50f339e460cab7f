import { createHash } from "node:crypto";
import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { outputOf } from "../../../test/support/run.ts";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { openFile } from "../../disk/src/index.ts";
import { luks, luksVersionOf } from "../src/index.ts";
import { bytesOf, diskWith, noise } from "./disks.ts";

const test = testWith({ cryptsetup: "cryptsetup-bin", "qemu-img": "qemu-utils" });
const MiB = 2 ** 20;
const passphrase = "pässword 1";
const PBKDF2 = "--pbkdf pbkdf2 --pbkdf-force-iterations 1000";
const ARGON2 = "--pbkdf-force-iterations 4 --pbkdf-memory 256 --pbkdf-parallel 2";
const LUKS1 = `luksFormat --type luks1 ${PBKDF2} volume`;
const SMALL_HEADER = "--type luks2 --luks2-keyslots-size 768k --offset 2048";
const LUKS2 = `luksFormat ${SMALL_HEADER} ${PBKDF2} volume`;

/** A folder with the files `volume` and `pass`, after cryptsetup has run each of `commands` there. */
async function prepared(commands, { contents = new Uint8Array(), secret = passphrase } = {}) {
  const cwd = scratchFolder();
  const at = (name) => join(cwd, name);
  writeFileSync(at("volume"), contents);
  truncateSync(at("volume"), 3 * MiB);
  writeFileSync(at("pass"), secret);
  writeFileSync(at("other"), "other");
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
  for (const command of commands) {
    await outputOf("cryptsetup", ["-q", "--disable-locks", "--key-file", "pass", ...command.split(" ")], { cwd, env });
  }
  return { at, bytes: readFileSync(at("volume")) };
}

const opened = async (bytes, options = { passphrase }) => luks(await diskWith(bytes), options);

/** Changes the JSON in both copies of a LUKS2 header, and gives them new checksums. */
function edited(original, edit) {
  const bytes = Buffer.from(original);
  for (const start of [0, 16384]) {
    const header = bytes.subarray(start, start + 16384);
    const json = JSON.parse(header.toString("utf8", 4096).split("\0")[0]);
    edit(json);
    header.fill(0, 448, 512).fill(0, 4096).write(JSON.stringify(json), 4096);
    createHash("sha256").update(header).digest().copy(header, 448);
  }
  return bytes;
}

test.for(["", "--key-size 256 --hash sha1", "--hash sha512"])(
  "QEMU reads what is written to LUKS1 %s",
  async (flags) => {
    const { at } = await prepared([`${LUKS1} ${flags}`.trim()]);
    const disk = await luks(await openFile(at("volume")), { keyFile: at("pass") });
    const data = noise(disk.size);
    await disk.write(0, data);
    await disk.close();
    const source = `driver=luks,key-secret=s,file.filename=${at("volume")}`;
    await outputOf("qemu-img", [
      "convert",
      "--object",
      `secret,id=s,file=${at("pass")}`,
      "--image-opts",
      source,
      at("raw"),
    ]);
    expect(readFileSync(at("raw")).equals(data)).toBe(true);
  },
);

test.for([
  [512, PBKDF2],
  [4096, `--pbkdf argon2id ${ARGON2}`],
  [2048, `--pbkdf argon2i ${ARGON2} --key-size 256`],
])("data that cryptsetup encrypted as LUKS2 is read: sectors of %i, %s", async ([sectorSize, flags]) => {
  const contents = noise(MiB);
  const encrypt = `reencrypt --encrypt --force-offline-reencrypt --type luks2 --reduce-device-size 2M --sector-size ${sectorSize}`;
  const { bytes } = await prepared([`${encrypt} ${flags} volume`], { contents });
  await using disk = await opened(bytes);
  expect([disk.sectorSize, disk.size]).toEqual([sectorSize, 2 * MiB]);
  expect(Buffer.compare((await bytesOf(disk)).subarray(0, MiB), contents)).toBe(0);
});

test.for([
  [1, LUKS1],
  [2, LUKS2],
])("LUKS%i opens with the passphrase of any keyslot, and with no other", async ([version, format]) => {
  const { bytes } = await prepared([format, `luksAddKey ${PBKDF2} --key-slot 2 volume other`]);
  await using inner = await diskWith(bytes);
  expect(await luksVersionOf(inner)).toBe(version);
  const wrong = await luks(inner, { passphrase: "guess" }).catch((error) => error);
  expect(wrong).toMatchObject({ code: "DISK_OPEN_FAILED", message: expect.stringMatching(/passphrase is wrong$/) });
  await using first = await luks(inner, { passphrase, keepOpen: true });
  await using second = await luks(inner, { passphrase: Buffer.from("other"), keepOpen: true });
  await first.write(0, noise(first.size));
  expect(Buffer.compare(await bytesOf(second), await bytesOf(first))).toBe(0);
  const header = bytes.length - first.size;
  expect(Buffer.compare((await bytesOf(inner)).subarray(0, header), bytes.subarray(0, header))).toBe(0);
});

test("a final line end is optional in a passphrase file, and counts in a key file", async () => {
  const { at, bytes } = await prepared([LUKS1, `luksAddKey ${PBKDF2} volume other`], { secret: "line\n" });
  await opened(bytes, { passphraseFile: at("pass") });
  for (const end of ["\n", "\r\n"]) {
    writeFileSync(at("typed"), `other${end}`);
    await opened(bytes, { passphraseFile: at("typed") });
    await expect(opened(bytes, { keyFile: at("typed") })).rejects.toThrow(/passphrase is wrong/);
  }
  await expect(opened(bytes, { keyFile: "/dev/zero" })).rejects.toThrow(/more than 8388608 bytes/);
  await expect(opened(bytes, { keyFile: at("missing") })).rejects.toThrow(/ENOENT/);
  await expect(opened(bytes, { passphrase: "" })).rejects.toThrow(/is empty/);
  await expect(opened(bytes, { passphrase, keyFile: at("pass") })).rejects.toThrow(/needs one of/);
});

test("either copy of a LUKS2 header serves, and the newer wins", async () => {
  const { bytes } = await prepared([LUKS2]);
  await opened(Buffer.from(bytes).fill(0, 0, 512));
  await opened(Buffer.from(bytes).fill(1, 20000, 30000));
  await expect(opened(Buffer.from(bytes).fill(1, 10000, 30000))).rejects.toThrow(/neither copy is intact/);
  await expect(opened(noise(MiB))).rejects.toThrow(/not a LUKS volume/);
  const newer = edited(Buffer.from(bytes).fill(1, 16384 + 16, 16384 + 17), (json) => {
    json.segments[0].size = "8192";
  });
  expect((await opened(newer.fill(bytes.subarray(0, 16384), 0, 16384))).size).toBe(8192);
});

test("a header that asks for too much, or for what is not supported, is refused by name", async () => {
  const { bytes } = await prepared([LUKS2]);
  const argon2 = { type: "argon2id", time: 4, memory: 1024, cpus: 1 };
  for (const [pick, change, message] of [
    [(json) => json.keyslots[0].kdf, { ...argon2, memory: 2 ** 20 + 1 }, /needs 1073742848 bytes of memory/],
    [(json) => json.keyslots[0].kdf, { ...argon2, time: 2 ** 32 - 1 }, /units of work/],
    [(json) => json.keyslots[0].kdf, { iterations: 2 ** 31 - 1 }, /needs 2049 units of work/],
    [(json) => json.keyslots[0].kdf, { iterations: 0 }, /asks for 0 iterations/],
    [(json) => json.digests[0], { iterations: 2 ** 30 }, /units of work/],
    [(json) => json.digests[0], { digest: "" }, /digest" is not 20 to 64 bytes/],
    [(json) => json.digests[0], { keyslots: [] }, /none is in use/],
    [(json) => json.keyslots[0].af, { stripes: 2 ** 30 }, /1073741824 stripes/],
    [(json) => json.keyslots[0].af, { hash: "whirlpool" }, /hash "whirlpool"/],
    [(json) => json.keyslots[0].area, { offset: String(MiB) }, /not between the header and the data/],
    [(json) => json.segments[0], { encryption: "aes-cbc-essiv:sha256" }, /"aes-cbc-essiv:sha256".*not supported/],
    [(json) => json.segments[0], { integrity: {} }, /integrity protection is not supported/],
    [(json) => json.segments[0], { offset: "0" }, /detached/],
    [(json) => json.segments[0], { size: String(8 * MiB) }, /beyond the disk's end/],
    [(json) => json.config, { requirements: { mandatory: ["online-reencrypt-v2"] } }, /"online-reencrypt-v2"/],
  ]) {
    await expect(opened(edited(bytes, (json) => Object.assign(pick(json), change)))).rejects.toThrow(message);
  }
});

test("all keyslots share the limit on work", async () => {
  const { bytes } = await prepared([LUKS1, `luksAddKey ${PBKDF2} volume other`]);
  // Each attempt takes 2,000 hashes for the keyslot's key, and 1,000 for the digest.
  await opened(bytes, { passphrase: "other", maxWork: 6000 / 2 ** 21 });
  await expect(opened(bytes, { passphrase: "other", maxWork: 5999 / 2 ** 21 })).rejects.toThrow(
    /wrong.*keyslot 1 needs/,
  );
});
