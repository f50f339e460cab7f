import { writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { openFile, ramDisk } from "../../disk/src/index.ts";
import { diskChecks } from "../../testing/src/index.ts";
import {
  checkQcow2,
  checkVhd,
  checkVhdx,
  createQcow2,
  createVhd,
  createVhdx,
  openQcow2,
  openVhd,
  openVhdx,
} from "../src/index.ts";
import { diskOf, GiB, KiB, MiB, pattern, viewOf } from "./support.ts";

const SIZE = 512 * KiB + 512;
const BASE = pattern(200 * KiB + 1536);

function conforms(name, { newFile = async () => ramDisk(0), create, open, check, contents = "zeroes" }) {
  let file;
  const reopen = (setup) => open(setup.unreliable(viewOf(file)), setup);
  const fresh = async (setup) => {
    file = await newFile();
    await create(file);
    return reopen(setup);
  };
  describe(name, () => {
    for (const { name, run } of diskChecks(fresh, { reopen, contents, requests: 100 })) {
      test(name, async () => {
        await run();
        expect((await check(file)).errors).toEqual([]);
        await file.close();
      });
    }
  });
}

const qcow2 = (layout, options = {}) => ({
  create: (file) => createQcow2(file, { size: SIZE, ...layout }),
  open: (file, { bounceBudget, unreliable }) =>
    openQcow2(file, { bounceBudget, openBacking: async () => unreliable(await diskOf(BASE)), ...options }),
  check: checkQcow2,
  contents: layout.backing ? Buffer.concat([BASE], SIZE) : "zeroes",
});

const vhd = (type) => ({
  create: (file) => createVhd(file, { size: type === "fixed" ? SIZE : 2 * MiB + SIZE, type }),
  open: (file) => openVhd(file),
  check: checkVhd,
});

const vhdx = (layout) => ({
  create: (file) => createVhdx(file, { size: 2 * MiB + 4096, blockSize: MiB, ...layout }),
  open: (file) => openVhdx(file),
  check: checkVhdx,
});

const backing = { name: "base" };

conforms("qcow2", qcow2({}));
conforms("qcow2 of 9 GiB", qcow2({ size: 9 * GiB, clusterSize: 4 * KiB }));
conforms(
  "qcow2 in tiny clusters, with a cache of one page",
  qcow2({ clusterSize: 512, refcountBits: 64 }, { cacheSize: 0 }),
);
conforms("qcow2 on a shorter backing file", qcow2({ backing, refcountBits: 1 }));
conforms("qcow2 version 2 on a backing file", qcow2({ backing, version: 2, clusterSize: 4 * KiB }));
conforms("qcow2 on 4096-byte sectors", {
  ...qcow2({ clusterSize: KiB, backing }),
  newFile: async () => ramDisk(0, { sectorSize: 4096 }),
});
conforms("qcow2 in a file, with direct IO", {
  ...qcow2({}),
  newFile() {
    const path = scratchFile();
    writeFileSync(path, "");
    return openFile(path, { direct: true });
  },
});
conforms("a fixed VHD", vhd("fixed"));
conforms("a dynamic VHD", vhd("dynamic"));
conforms("a dynamic VHDX", vhdx({}));
conforms("a fixed VHDX with 4096-byte sectors", vhdx({ type: "fixed", sectorSize: 4096 }));
