// A guest on a file overlay, under each QEMU, while its server is killed with writes that were never flushed.
import { createHash, randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { bootGuest, QEMUS, testWithGuest } from "../support/guest.ts";
import { COMMAND, outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const BLOCK = 64 * 1024;
const PART = 8 * BLOCK;
const HARDWARE = ["-accel", "tcg", "-machine", "q35,memory-backend=ram", "-m", "256M"].concat([
  "-object",
  "memory-backend-memfd,id=ram,size=256M,share=on",
]);
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");

for (const [name, qemu] of Object.entries(QEMUS)) {
  const test = testWithGuest({}, qemu);

  test(`under the ${name} QEMU, a guest on a file overlay survives kill -9`, { timeout: 600_000 }, async () => {
    const folder = scratchFolder();
    const [base, socket, merged] = ["base.img", "disk.sock", "merged.img"].map((file) => join(folder, file));
    const layer = ["--layer", `overlay:file=${join(folder, "changes")}`];
    const [original, sample] = [randomBytes(4 * PART), randomBytes(2 * PART)];
    writeFileSync(base, original);
    const serve = () => guestioServe([base, ...layer, "--vhost-user", socket]);
    let server = await serve();
    const guest = await bootGuest({ qemu, hardware: HARDWARE, disks: [{ socket }], files: { sample } });

    // The guest holds the disk open, as Linux would otherwise flush it when the last user closes it.
    await guest.run("sleep 100000 </dev/vda >/dev/null 2>&1 &");
    const expected = Buffer.from(original);
    // The second round overwrites half of the first, which no flush has yet covered.
    for (const [from, to] of [
      [0, 4],
      [8, 8],
    ]) {
      await guest.run(`dd if=/sample of=/dev/vda bs=${BLOCK} count=8 skip=${from} seek=${to} oflag=direct status=none`);
      sample.copy(expected, to * BLOCK, from * BLOCK, from * BLOCK + PART);
      // Only the journal knows of the write: the bitmap has no bit for its last sector.
      const lastSector = (to * BLOCK + PART) / 512 - 1;
      expect(readFileSync(join(folder, "changes"))[4096 + Math.floor(lastSector / 8)]).toBe(0);
      await server.stop("SIGKILL");
      server = await serve();
    }
    await guest.run("dd if=/dev/null of=/dev/vda conv=notrunc,fsync status=none");
    const sum = await guest.run(`dd if=/dev/vda bs=${BLOCK} iflag=direct status=none | md5sum | cut -c1-32`);
    expect(sum).toBe(md5(expected));
    await guest.powerOff();

    await server.stop("SIGKILL");
    await outputOf(process.execPath, [COMMAND, "image", "convert", base, merged, ...layer]);
    expect([md5(readFileSync(merged)), md5(readFileSync(base))]).toEqual([md5(expected), md5(original)]);
  });
}
