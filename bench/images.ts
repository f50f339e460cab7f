import { randomBytes } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createDisk, type Disk, openDisk } from "guestio/disk";
import { GuestMemory, PagedRange, RequestBuffers } from "guestio/guestmem";
import type { AwaitJob } from "./support/await-job.ts";
import { type Benchmark, type Comparison, interleave } from "./support/compare.ts";
import { scriptJob } from "./support/jobs.ts";
import { type Command, inCheckout, outputOf } from "./support/programs.ts";
import { scratchFolder } from "./support/scratch.ts";
import { candidatesAmong, type Named, sideBySide } from "./support/side-by-side.ts";

const MiB = 2 ** 20;
const SIZE = 512 * MiB;
const BLOCK = 4096;
const DEPTH = 32;
/** Each request is in another cluster, so neither side can merge any. */
const STEP = 17 * BLOCK;

const qemuImg = (...args: string[]) => outputOf("qemu-img", ...args);
const stepped = (index: number) => (index * STEP) % SIZE;
const random = () => Math.floor(Math.random() * (SIZE / BLOCK)) * BLOCK;

async function iopsOf(disk: Disk, kind: "read" | "write", count: number, offsetOf: (index: number) => number) {
  const memory = GuestMemory.allocate(DEPTH * BLOCK);
  let next = 0;
  const started = performance.now();
  const work = async (_: unknown, slot: number) => {
    const buffers = new RequestBuffers(memory, new PagedRange(0, BLOCK, [slot]), { writable: true });
    while (next < count) await disk[kind](offsetOf(next++), buffers);
  };
  await Promise.all(Array.from({ length: DEPTH }, work));
  if (kind === "write") await disk.flush();
  return count / ((performance.now() - started) / 1000);
}

function rawImage(): string {
  const raw = join(scratchFolder(), "disk.img");
  writeFileSync(raw, Buffer.alloc(SIZE, randomBytes(MiB)), { flush: true });
  return raw;
}

async function qcow2Image(): Promise<string> {
  const image = join(scratchFolder(), "disk.qcow2");
  await qemuImg("convert", "-t", "writeback", "-O", "qcow2", rawImage(), image);
  return image;
}

function qemuBench(image: string, count: number, flags: string): Command {
  return ["qemu-img", ...`bench -f qcow2 -c ${count} -d ${DEPTH} -s ${BLOCK} -S ${STEP} ${flags}`.split(" "), image];
}

const qemuRateIn = (output: string) =>
  Number(/Sending (\d+)/.exec(output)?.[1]) / Number(/completed in ([\d.]+) seconds/.exec(output)?.[1]);

/** The same file is the raw disk, so that both read the same cached pages. */
async function againstRaw(): Promise<Comparison> {
  const image = await qcow2Image();
  await using qcow2 = await openDisk(image, { readOnly: true });
  await using raw = await openDisk(image, { readOnly: true, format: "raw" });
  for (const disk of [raw, qcow2]) await iopsOf(disk, "read", SIZE / BLOCK, (index) => index * BLOCK);
  const turnOf = (disk: Disk) => () => iopsOf(disk, "read", 100_000, random);
  return await interleave(turnOf(qcow2), "our raw file", turnOf(raw), 7);
}

async function steppedReads(direct: boolean): Promise<Comparison> {
  const path = await qcow2Image();
  // Reading the image brings back the pages that the kernel has evicted.
  const prepare = async () => direct || outputOf("cksum", path);
  await prepare();
  const settings: Named[] = [];
  for (const aio of candidatesAmong(["io_uring", direct ? "native" : "threads"])) {
    const flags = `-t ${direct ? "none" : "writeback"} -i ${aio}`;
    // It takes a count, so a first run finds one that lasts as long as our job, which has half of the time.
    const rate = qemuRateIn(await outputOf(...qemuBench(path, 30_000, flags))) / 2;
    settings.push({
      name: `qemu-img bench, ${aio}`,
      command: ({ rampMs, runtimeMs }) => qemuBench(path, Math.ceil((rate * (rampMs + runtimeMs)) / 1000), flags),
      rateIn: qemuRateIn,
    });
  }
  return sideBySide(scriptJob<AwaitJob>("await-job.ts", { path, direct, depth: DEPTH, step: STEP }), settings, prepare);
}

/** Our time includes a flush, and that of `qemu-img` does not. */
function allocatingWrites(): Promise<Comparison> {
  const path = join(scratchFolder(), "new.qcow2");
  const count = Math.floor(SIZE / STEP);
  const onNewImage = (run: () => Promise<number>) => async () => {
    await (await createDisk(path, SIZE)).close();
    return run().finally(() => rmSync(path));
  };
  const ours = onNewImage(async () => {
    await using disk = await openDisk(path, { direct: true });
    return await iopsOf(disk, "write", count, stepped);
  });
  const peer = onNewImage(async () => qemuRateIn(await outputOf(...qemuBench(path, count, "-w -t none -i native"))));
  return interleave(ours, "qemu-img bench", peer, 3);
}

/** What opening adds to a fresh process's memory, as a rate: how many times that fits into 1 GiB. */
async function memoryToOpen(): Promise<Comparison> {
  const path = join(scratchFolder(), "huge.qcow2");
  await qemuImg("create", "-f", "qcow2", path, "16T");
  const script = `
    const { openDisk } = await import(${JSON.stringify(inCheckout("dist/disk.js"))});
    const before = process.memoryUsage.rss();
    const disk = await openDisk(${JSON.stringify(path)});
    await disk.write(disk.size - 512, new Uint8Array(512));
    await disk.close();
    console.log(process.memoryUsage.rss() - before);`;
  const ours = async () => (1024 * MiB) / Number(await outputOf(process.execPath, "--input-type=module", "-e", script));
  return interleave(ours, "64 MiB", () => 1024 / 64, 3);
}

export const benchmarks: Benchmark[] = [
  { work: "qcow2, cached random read", unit: "IOPS", target: 0.8, measure: againstRaw },
  { work: "qcow2, cached stepped read", unit: "IOPS", target: 1.5, measure: () => steppedReads(false) },
  { work: "qcow2, O_DIRECT stepped read", unit: "IOPS", target: 1.5, measure: () => steppedReads(true) },
  { work: "qcow2, O_DIRECT write to a new cluster", unit: "IOPS", measure: allocatingWrites },
  { work: "qcow2, memory to open 16 TiB", unit: "opens/GiB", target: 1, measure: memoryToOpen },
];
