// The crypt layer over a null disk, against the bare cipher: AES-256-XTS in 512-byte sectors, both on the same core.
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Benchmark } from "./support/compare.ts";
import { GUESTIO_BENCH, job } from "./support/jobs.ts";
import type { Command } from "./support/programs.ts";
import { scratchFolder } from "./support/scratch.ts";
import { type Named, sideBySide } from "./support/side-by-side.ts";

function onOneCore(...command: Command): Command {
  const firstAllowed = /^Cpus_allowed_list:\s*(\d+)/m.exec(readFileSync("/proc/self/status", "utf8"))?.[1] ?? "0";
  return ["taskset", "--cpu-list", firstAllowed, ...command];
}

const OPENSSL: Named = {
  name: "openssl speed, XTS in 512 bytes",
  command({ rampMs, runtimeMs }) {
    const seconds = Math.ceil((rampMs + runtimeMs) / 1000);
    return onOneCore("openssl", ...`speed -mr -elapsed -seconds ${seconds} -bytes 512 -evp aes-256-xts`.split(" "));
  },
  rateIn: (output) => Number(/^\+F:.*:([\d.]+)$/m.exec(output)?.[1]) / 2 ** 20,
};

export const benchmarks: Benchmark[] = [
  {
    work: "crypt over null:, 64 KiB write on one core",
    unit: "MiB/s",
    target: 0.3,
    measure() {
      const keyFile = join(scratchFolder(), "disk.key");
      writeFileSync(keyFile, randomBytes(64));
      const options = "--filename=null:1G --rw=randwrite --bs=64k --iodepth=32";
      const ours = job(onOneCore(...GUESTIO_BENCH), "MiB/s", options, `--layer=crypt:key-file=${keyFile}`);
      return sideBySide(ours, [OPENSSL]);
    },
  },
];
