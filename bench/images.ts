import { randomBytes } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { createDisk, type Disk, openDisk } from "../dist/disk.js";
import { GuestMemory, PagedRange, RequestBuffers } from "../dist/guestmem.js";
import { CHECKOUT, COMMAND, outputOf } from "../test/support/run.ts";
import { bestOf, interleave, type Ratio } from "./support/compare.ts";
import { benchFolder, RAMP_MS, RUNTIME_MS, scriptJob, settle } from "./support/jobs.ts";
import { type Contender, type Entry, sideBySide } from "./support/side-by-side.ts";

const MiB = 2 ** 20;
const SIZE = 512 * MiB;
const BLOCK = 4096;
const DEPTH = 32;
/** Each request is in another cluster, so neither side can merge any. */
const STEP = 17 * BLOCK;

const qemuImg = (...args: (string | number)[]) => outputOf("qemu-img", args.map(String));
const stepped = (index: number) => (index * STEP) % SIZE;
const random = () => Math.floor(Math.random() * (SIZE / BLOCK)) * BLOCK;

const memory = GuestMemory.allocate(DEPTH * BLOCK);

async function iopsOf(disk: Disk, kind: "read" | "write", count: number, offsetOf: (index: number) => number) {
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

function qemuBench(image: string, count: number, flags: string): Contender {
  const options = `bench -f qcow2 -c ${count} -d ${DEPTH} -s ${BLOCK} -S ${STEP} ${flags}`;
  return {
    command: ["qemu-img", ...options.split(" "), image],
    rateIn: (output) => count / Number(/completed in ([\d.]+) seconds/.exec(output)?.[1]),
  };
}

const rateAlone = async ({ command: [program, ...args], rateIn }: Contender) => rateIn(await outputOf(program, args));

/** The same file is the raw disk, so that both read the same cached pages. */
async function againstRaw(image: string): Promise<Ratio> {
  const [qcow2, raw] = [
    await openDisk(image, { readOnly: true }),
    await openDisk(image, { readOnly: true, format: "raw" }),
  ];
  for (const disk of [raw, qcow2]) await iopsOf(disk, "read", SIZE / BLOCK, (index) => index * BLOCK);
  const { ours, peer } = await interleave(
    { ours: () => iopsOf(qcow2, "read", 100_000, random), peer: () => iopsOf(raw, "read", 100_000, random) },
    { rounds: 7 },
  );
  await Promise.all([qcow2.close(), raw.close()]);
  return {
    work: "qcow2, 4 KiB random read, page cache",
    ours,
    peer,
    peerName: "our raw file",
    unit: "IOPS",
    target: 0.8,
  };
}

async function steppedReads(image: string, direct: boolean): Promise<Ratio> {
  const prepare = () => settle([image], { cached: !direct });
  const entries: Record<string, Entry> = {
    ours: scriptJob("stepped-job.js", () => ({ image, direct, depth: DEPTH, step: STEP })),
  };
  await prepare();
  for (const aio of [direct ? "native" : "threads", "io_uring"]) {
    const flags = `-t ${direct ? "none" : "writeback"} -i ${aio}`;
    // It takes a count, so a trial finds one that lasts as long as our job.
    const count = Math.ceil(((await rateAlone(qemuBench(image, 30_000, flags))) * (RAMP_MS + RUNTIME_MS)) / 1000);
    entries[`qemu-img bench, ${aio}`] = () => qemuBench(image, count, flags);
  }
  const { ours, ...peers } = await sideBySide(entries, { prepare });
  const work = `qcow2, 4 KiB stepped read, ${direct ? "O_DIRECT" : "page cache"}`;
  return { work, ours, ...bestOf(peers), unit: "IOPS", target: 1.5 };
}

/** Our time includes a flush, and that of `qemu-img` does not. */
async function allocatingWrites(path: string): Promise<Ratio> {
  const count = Math.floor(SIZE / STEP);
  const onNewImage = (run: () => Promise<number>) => async () => {
    await (await createDisk(path, SIZE)).close();
    return run().finally(() => rmSync(path));
  };
  const { ours, peer } = await interleave(
    {
      ours: onNewImage(async () => {
        const disk = await openDisk(path, { direct: true });
        return iopsOf(disk, "write", count, stepped).finally(() => disk.close());
      }),
      peer: onNewImage(() => rateAlone(qemuBench(path, count, "-w -t none -i native"))),
    },
    { rounds: 3 },
  );
  return {
    work: "qcow2, 4 KiB write to a new cluster, O_DIRECT",
    ours,
    peer,
    peerName: "qemu-img bench",
    unit: "IOPS",
  };
}

/** Whole commands, start-up included. By default ours ends with the file durable, and that of `qemu-img` does not. */
async function conversion(what: string, source: string, format: string, size: number, flush: boolean): Promise<Ratio> {
  const target = join(dirname(source), "converted");
  const rateOf =
    (program: string, ...args: string[]) =>
    async () => {
      const started = performance.now();
      await outputOf(program, [...args, source, target]);
      const seconds = (performance.now() - started) / 1000;
      rmSync(target);
      return size / MiB / seconds;
    };
  const { ours, peer } = await interleave(
    {
      ours: rateOf(process.execPath, COMMAND, "image", "convert", "--to", format, ...(flush ? [] : ["--no-flush"])),
      peer: rateOf("qemu-img", "convert", "-O", format, ...(flush ? ["-t", "none", "-W"] : [])),
    },
    { rounds: 3 },
  );
  const work = `convert ${size / MiB} MiB, ${what}, ${flush ? "flushed" : "not flushed"}`;
  return { work, ours, peer, peerName: `qemu-img convert${flush ? " -t none -W" : ""}`, unit: "MiB/s", target: 1 };
}

/** Text-like data, which deflates to about half. */
async function compressedImage(folder: string, size: number): Promise<string> {
  const [plain, image] = [join(folder, "text.img"), join(folder, "text.qcow2")];
  writeFileSync(plain, Buffer.alloc(size, randomBytes(MiB).toString("hex")));
  await qemuImg("convert", "-c", "-W", "-t", "writeback", "-O", "qcow2", plain, image);
  rmSync(plain);
  return image;
}

/** What opening adds to a fresh process's memory, as a rate: how many times that fits into 1 GiB. */
async function memoryToOpen(path: string): Promise<Ratio> {
  await qemuImg("create", "-f", "qcow2", path, "16T");
  const script = `
    const { openDisk } = await import(${JSON.stringify(`${CHECKOUT}dist/disk.js`)});
    const before = process.memoryUsage.rss();
    const disk = await openDisk(${JSON.stringify(path)});
    await disk.write(disk.size - 512, new Uint8Array(512));
    await disk.close();
    console.log(process.memoryUsage.rss() - before);`;
  const ours = async () =>
    (1024 * MiB) / Number(await outputOf(process.execPath, ["--input-type=module", "-e", script]));
  const spreads = await interleave({ ours, peer: () => 1024 / 64 }, { rounds: 3 });
  return { work: "qcow2, memory to open 16 TiB", ...spreads, peerName: "64 MiB", unit: "opens/GiB", target: 1 };
}

export async function measure(): Promise<Ratio[]> {
  const folder = benchFolder();
  const [raw, image] = [join(folder, "disk.img"), join(folder, "disk.qcow2")];
  writeFileSync(raw, Buffer.alloc(SIZE, randomBytes(MiB)), { flush: true });
  await qemuImg("convert", "-t", "writeback", "-O", "qcow2", raw, image);
  return [
    await againstRaw(image),
    await steppedReads(image, false),
    await steppedReads(image, true),
    await allocatingWrites(join(folder, "new.qcow2")),
    await conversion("raw to qcow2", raw, "qcow2", SIZE, true),
    await conversion("raw to qcow2", raw, "qcow2", SIZE, false),
    await conversion("qcow2 to raw", image, "raw", SIZE, true),
    await conversion("zlib qcow2 to raw", await compressedImage(folder, SIZE / 2), "raw", SIZE / 2, false),
    await memoryToOpen(join(folder, "huge.qcow2")),
  ];
}
