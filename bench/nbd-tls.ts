// `guestio serve` and nbdkit serve the same cached file to nbdcopy, over TLS with a pre-shared key.
import { randomBytes } from "node:crypto";
import { existsSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Benchmark, interleave } from "./support/compare.ts";
import { GUESTIO, kill, outputOf, start } from "./support/programs.ts";
import { rawFile, scratchFolder } from "./support/scratch.ts";

async function measure() {
  const { path } = await rawFile({ cached: true });
  const folder = scratchFolder(tmpdir());
  const [keys, ours, theirs] = [join(folder, "keys.psk"), join(folder, "ours"), join(folder, "theirs")];
  writeFileSync(keys, `bench:${randomBytes(32).toString("hex")}\n`);
  const servers = [
    start([...GUESTIO, "serve", path, "--read-only", "--no-direct", "--nbd", ours, "--tls-psk-file", keys]),
    start([
      "nbdkit",
      "--foreground",
      "--readonly",
      "--unix",
      theirs,
      "--tls=require",
      `--tls-psk=${keys}`,
      "file",
      path,
    ]),
  ];
  const copyFrom = (socket: string) => async () => {
    while (!existsSync(socket)) await Promise.race([sleep(20), ...servers.map(({ output }) => output)]);
    const begun = performance.now();
    const uri = `nbds+unix://bench@/?socket=${socket}&tls-psk-file=${keys}`;
    await outputOf("nbdcopy", "--connections=1", "--no-extents", uri, "null:");
    return statSync(path).size / 2 ** 20 / ((performance.now() - begun) / 1000);
  };
  try {
    return await interleave(copyFrom(ours), "nbdkit", copyFrom(theirs));
  } finally {
    await Promise.all(servers.map(kill));
  }
}

export const benchmarks: Benchmark[] = [{ work: "NBD over TLS, sequential read", unit: "MiB/s", measure }];
