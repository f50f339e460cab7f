import { closeSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, vi } from "vitest";
import { contentsOf, GiB, MiB, pattern, qemuCheck, testWithQemu as test } from "../../packages/formats/test/support.ts";
import { createDisk, openDisk } from "../../packages/source/src/index.ts";
import { CHECKOUT, start } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";

test.for([
  ["plain.qcow2", {}],
  ["clone.qcow2", { backing: "base.img", clusterSize: 16384 }],
  ["dynamic.vhd", {}],
])("%s loses no acknowledged write to kill -9", async ([name, options]) => {
  const folder = scratchFolder();
  const [path, logPath] = [join(folder, name), join(folder, "log")];
  writeFileSync(join(folder, "base.img"), pattern(32 * MiB));
  await (await createDisk(path, 4 * GiB, options)).close();
  const acknowledged = () => readFileSync(logPath, "utf8").split("\n").slice(0, -1);

  for (const round of [1, 2, 3]) {
    const log = openSync(logPath, "a");
    const goal = acknowledged().length + 100 * round;
    const args = [join(CHECKOUT, "test/images/endless-writer.js"), path, String(round * 250_000)];
    const { child, exited } = start(process.execPath, args, { stdio: ["ignore", log, "pipe"] });
    try {
      await vi.waitFor(() => expect(acknowledged().length).toBeGreaterThan(goal), { timeout: 60_000, interval: 5 });
    } finally {
      child.kill("SIGKILL");
      closeSync(log);
    }
    expect(await exited).toMatchObject({ signal: "SIGKILL", stderr: "" });

    const disk = await openDisk(path);
    const lost = [];
    for (const [number, offset] of acknowledged().map((line) => line.split(" "))) {
      if (!Buffer.alloc(4096, `${number} `).equals(await contentsOf(disk, Number(offset), 4096))) lost.push(number);
    }
    await disk.close();
    expect(lost).toEqual([]);
    if (name.endsWith(".qcow2")) expect((await qemuCheck(path)).corruptions).toBe(0);
  }
});
