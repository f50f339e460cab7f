// `guestio bench` and fio's rbd engine run one job on one cluster, each on an image of its own. The cluster is on this
// machine and keeps its data in memory, so the clients' own cost shows as much as it ever can.
import { appendFileSync } from "node:fs";
import { type CephCluster, startCeph } from "../test/support/ceph-cluster.ts";
import type { Benchmark } from "./support/compare.ts";
import { FIO, GUESTIO_BENCH, job, type Unit } from "./support/jobs.ts";
import { sideBySide } from "./support/side-by-side.ts";

let started: Promise<CephCluster> | undefined;

async function startWithImages(): Promise<CephCluster> {
  const cluster = await startCeph();
  // fio would otherwise count a write as done once it is in librbd's cache.
  appendFileSync(cluster.conf, "[client]\nrbd_cache = false\n");
  process.env.CEPH_CONF = cluster.conf;
  for (const image of ["ours", "fio"]) {
    await cluster.run("rbd", "create", image, "--size=256M");
    await cluster.run("rbd", "bench", image, "--io-type=write", "--io-size=4M", "--io-total=256M");
  }
  return cluster;
}

const againstFio = (work: string, unit: Unit, options: string): Benchmark => ({
  work: `Ceph, ${work}`,
  unit,
  target: 0.9,
  async measure() {
    started ??= startWithImages();
    await started;
    const on = (image: string) => `--ioengine=rbd --pool=rbd --rbdname=${image} --gtod_reduce=1 ${options}`;
    return sideBySide(job(GUESTIO_BENCH, unit, on("ours")), [{ name: "fio", ...job(FIO, unit, on("fio")) }]);
  },
});

export const benchmarks: Benchmark[] = [
  againstFio("4 KiB random read at depth 32", "IOPS", "--rw=randread --bs=4k --iodepth=32"),
  againstFio("4 KiB random write at depth 32", "IOPS", "--rw=randwrite --bs=4k --iodepth=32"),
  againstFio("1 MiB sequential read at depth 8", "MiB/s", "--rw=read --bs=1m --iodepth=8"),
  againstFio("1 MiB sequential write at depth 8", "MiB/s", "--rw=write --bs=1m --iodepth=8"),
];
