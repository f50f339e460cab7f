// Direct IO of guest buffers that are not aligned, and so must be copied, against that of aligned ones.
import type { Benchmark } from "./support/compare.ts";
import { DIRECT, GUESTIO_BENCH, job } from "./support/jobs.ts";
import { rawFile } from "./support/scratch.ts";
import { sideBySide } from "./support/side-by-side.ts";

export const benchmarks: Benchmark[] = ["read", "write"].map((direction) => ({
  work: `bounced, O_DIRECT 64 KiB ${direction}`,
  unit: "MiB/s",
  target: 0.85,
  async measure() {
    const file = await rawFile({ cached: false });
    // A writer locks its file, so two of them need one each.
    const peersFile = direction === "write" ? await rawFile({ cached: false }) : file;
    const options = `--ioengine=io_uring --rw=rand${direction} --bs=64k --iodepth=32 ${DIRECT}`;
    const jobOn = (path: string, layout: string) =>
      job(GUESTIO_BENCH, "MiB/s", `${options} --guest-layout=${layout}`, `--filename=${path}`);
    return sideBySide(jobOn(file.path, "unaligned"), [
      { name: "our aligned path", ...jobOn(peersFile.path, "contiguous") },
    ]);
  },
}));
