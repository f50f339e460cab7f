import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { isLockedByOther, trySetLock } from "@guestio/native";
import { expect, onTestFinished, test } from "vitest";
import { testWith } from "../../../../../test/support/peers.ts";
import { outputOf, run, start } from "../../../../../test/support/run.ts";
import { openFile } from "../../../src/index.ts";
import { fileWith, MiB, opened, program } from "./support.ts";

const withQemu = testWith({ "qemu-io": "qemu-utils" });
const isLocked = (opening) => expect(opening).rejects.toMatchObject({ code: "DISK_LOCKED" });
const qemuRead = (path, ...flags) => run("qemu-io", ["-f", "raw", ...flags, "-c", "read 0 512", path]);

test("a writer keeps out all who do not ask to share, until it closes", async () => {
  const path = fileWith(MiB);
  const writer = await opened(path);
  await opened(path, { shared: true });
  await Promise.all([isLocked(openFile(path)), isLocked(openFile(path, { readOnly: true }))]);
  const waiting = opened(path);
  await writer.close();
  expect((await waiting).size).toBe(MiB);
});

withQemu("QEMU respects our locks", async () => {
  const path = fileWith(MiB);
  for (const options of [{}, { shared: true }]) {
    const writer = await opened(path, options);
    expect((await qemuRead(path)).stderr).toContain("lock");
    await writer.close();
  }
  await Promise.all([opened(path, { readOnly: true }), opened(path, { readOnly: true })]);
  expect((await qemuRead(path, "-r")).status).toBe(0);
  expect((await qemuRead(path)).stderr).toContain("lock");
});

/** The bytes of a file that have a lock, of whichever holder. */
function lockedBytes(path) {
  const fd = openSync(path, "r");
  const locked = Array.from({ length: 512 }, (_, byte) => byte).filter((byte) => isLockedByOther(fd, byte));
  closeSync(fd);
  return locked;
}

withQemu.each([false, true])("with readOnly %s we take QEMU's own locks, and its -U works", async (readOnly) => {
  const path = fileWith(0);
  await outputOf("qemu-img", ["create", "-f", "qcow2", path, "1M"]);
  const qemu = start("qemu-io", ["-f", "qcow2", ...(readOnly ? ["-r"] : []), path], { stdio: "pipe" });
  onTestFinished(() => void qemu.child.kill());
  await once(qemu.child.stdout, "data");
  const theirs = lockedBytes(path);
  qemu.child.stdin.end();
  await qemu.exited;
  await opened(path, { readOnly });
  expect([lockedBytes(path), theirs.length]).toEqual([theirs, readOnly ? 3 : 5]);
  for (const command of ["map", "info", "check"]) await outputOf("qemu-img", [command, "-U", path]);
});

test("a writer and that of version 0.1.0, which locks the whole file, keep each other out", async () => {
  const path = fileWith(MiB);
  const released = openSync(path, "r+");
  onTestFinished(() => closeSync(released));
  const writer = await opened(path);
  expect(trySetLock(released, "exclusive", 0, 0)).toBe(false);
  await writer.close();
  expect(trySetLock(released, "exclusive", 0, 0)).toBe(true);
  await Promise.all([isLocked(openFile(path)), isLocked(openFile(path, { readOnly: true }))]);
});

withQemu("we respect QEMU's locks", async () => {
  const path = fileWith(MiB);
  const qemu = start("qemu-io", ["-f", "raw", path], { stdio: "pipe" });
  onTestFinished(() => void qemu.child.kill());
  await once(qemu.child.stdout, "data");
  await Promise.all([isLocked(openFile(path)), isLocked(openFile(path, { readOnly: true }))]);
});

test("the file of a killed process opens at once", async () => {
  const path = fileWith(MiB);
  const server = start(process.execPath, [
    program(`
      const disk = await openDisk(process.argv[2], { direct: true });
      console.log("open");
      for (;;) await disk.write(0, new Uint8Array(65536));`),
    path,
  ]);
  await once(server.child.stdout, "data");
  server.child.kill("SIGKILL");
  expect((await opened(path)).size).toBe(MiB);
});
