import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { testWith } from "./support/peers.ts";
import { CHECKOUT, guestio, outputOf } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

test("a thousand schedules of failures keep the contract of a flush", { timeout: 600_000 }, async () => {
  const { status, stdout } = await guestio(["fuzz", "recovery", "--seed", "2", "--cases", "1000", "--workers", "1"]);
  expect([status, stdout]).toEqual([0, expect.stringMatching(/recovery +1000 +[\d.]+ +passed/)]);
});

const [, LUKS_RECIPE] = /### A LUKS volume\n.*?```sh\n(.*?)```/s.exec(
  readFileSync(`${CHECKOUT}docs/layers.md`, "utf8"),
);

testWith({ cryptsetup: "cryptsetup-bin" }).for([
  ["LUKS2 as it is by default", []],
  ["LUKS2 in 512-byte sectors", ["--sector-size", "512"]],
])("the manual's recipe reads and writes %s", async ([, flags]) => {
  const cwd = scratchFolder();
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
  const path = join(cwd, "luks.img");
  const [before, after] = ["before ", "after "].map((text) => Buffer.alloc(2 ** 20, text));
  const reencrypt = (...args) =>
    outputOf(
      "cryptsetup",
      ["reencrypt", "-q", "--disable-locks", "--force-offline-reencrypt", "--key-file", "pass", ...args],
      { cwd, env },
    );
  writeFileSync(join(cwd, "pass"), "open");
  writeFileSync(path, before);
  truncateSync(path, 9 * 2 ** 20);
  const quick = ["--pbkdf", "pbkdf2", "--pbkdf-force-iterations", "1000"];
  await reencrypt("--encrypt", "--reduce-device-size", "8M", ...quick, ...flags, "luks.img");

  // In place of serving, copy the plaintext out and write other plaintext, through the recipe's layers.
  writeFileSync(join(cwd, "after.raw"), after);
  writeFileSync(
    join(cwd, "swap.mjs"),
    `import { readFileSync, writeFileSync } from "node:fs";
    import { openDisk } from "${CHECKOUT}dist/disk.js";
    const args = process.argv.slice(3);
    const disk = await openDisk(args[0], { layers: args.filter((_, index) => args[index - 1] === "--layer") });
    const bytes = new Uint8Array(2 ** 20);
    await disk.read(0, bytes);
    writeFileSync("before.raw", bytes);
    await disk.write(0, readFileSync("after.raw"));
    await disk.close();`,
  );
  const stand = `guestio() { node swap.mjs "$@"; }; cryptsetup() { command cryptsetup --disable-locks --key-file pass "$@"; }`;
  await outputOf("bash", ["-ec", `${stand}\n${LUKS_RECIPE}`], { cwd, env });
  expect(readFileSync(join(cwd, "before.raw")).equals(before)).toBe(true);

  // Only the right ciphertext comes through a change of key by cryptsetup as the same plaintext.
  await reencrypt(...quick, "luks.img");
  await outputOf("bash", ["-ec", `rm volume.key; ${stand}\n${LUKS_RECIPE}`], { cwd, env });
  expect(readFileSync(join(cwd, "before.raw")).equals(after)).toBe(true);
});
