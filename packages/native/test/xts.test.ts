import { deepStrictEqual } from "node:assert";
import { createCipheriv } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { CHECKOUT, outputOf } from "../../../test/support/run.ts";
import { scratchFile } from "../../../test/support/scratch.ts";
import { addon } from "../src/addon.ts";
import { openSslXts } from "../src/index.ts";

const key = Uint8Array.from({ length: 64 }, (_, index) => index);
const settings = { key, direction: "encrypt", unitSize: 512, tweakStep: 1 };
const shared = (length) => new Uint8Array(new SharedArrayBuffer(length));
const firstSector = new Uint8Array(createCipheriv("aes-256-xts", key, Buffer.alloc(16)).update(Buffer.alloc(512)));

test("a closed cipher finishes what is on the pool, and takes no more", async () => {
  const cipher = openSslXts(settings);
  const arrays = Array.from({ length: 16 }, () => shared(2 ** 16));
  const running = arrays.map((bytes) => cipher.transformOnThread(bytes, 0));
  cipher.close();
  cipher.close();
  await Promise.all(running);
  for (const bytes of arrays) deepStrictEqual(bytes.slice(0, 512), firstSector);
  expect(() => cipher.transform(shared(512), 0)).toThrow("the cipher is closed");
});

test("a partial unit, or a handle that is no cipher, is refused", () => {
  expect(() => openSslXts(settings).transform(shared(1000), 0)).toThrow("expected whole units");
  for (const handle of [{}, undefined, 7]) {
    expect(() => addon().xtsTransform(handle, shared(512), 0)).toThrow("expected a cipher");
  }
});

test("keys that OpenSSL refuses give no cipher", () => {
  for (const refused of [key.subarray(0, 48), new Uint8Array(64), new Uint8Array(0)]) {
    expect(openSslXts({ ...settings, key: refused })).toBeUndefined();
  }
});

test("the addon loads into a Node that lacks OpenSSL's functions", async () => {
  // To the dynamic linker, a name that Node does not export is the same as a Node that does not export the name.
  const path = scratchFile("renamed.node");
  const binary = readFileSync(process.env.GUESTIO_ADDON ?? `${CHECKOUT}packages/native/build/guestio.node`, "latin1");
  writeFileSync(path, binary.replaceAll("EVP_", "NOT_"), "latin1");
  const script = `const { xtsOpen } = require(process.argv[1]);
    console.log(xtsOpen(Uint8Array.from({ length: 64 }, (_, index) => index), 1, 512, 1));`;
  const env = { ...process.env, LD_BIND_NOW: "1" };
  expect((await outputOf(process.execPath, ["-e", script, path], { env })).trim()).toBe("undefined");
});
