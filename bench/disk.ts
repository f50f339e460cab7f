// `guestio bench` and fio run the same job side by side. ONLY=PATTERN picks rows by their name.
import { bestOf, type Ratio } from "./support/compare.ts";
import { fioJob, guestioJob, scriptJob, settle, writtenFile } from "./support/jobs.ts";
import { sideBySide } from "./support/side-by-side.ts";

const SIZE = "256m";
/** One for each side of the largest comparison, as a writer locks its file. */
const FILES = 4;
const CACHED = "--direct=0 --invalidate=0";
const RANDOM = "--bs=4k --norandommap";
const BATCHED = "--iodepth_batch_submit=32 --iodepth_batch_complete_max=32";

const AGAINST_FIO: [work: string, options: string, target: number, ours?: string][] = [
  ["4 KiB random read, page cache, depth 32", `--rw=randread ${RANDOM} ${CACHED} --iodepth=32`, 0.95],
  ["4 KiB random write, page cache, depth 32", `--rw=randwrite ${RANDOM} ${CACHED} --iodepth=32`, 0.95],
  ["4 KiB random read, O_DIRECT, depth 32", `--rw=randread ${RANDOM} --direct=1 --iodepth=32`, 1],
  ["4 KiB random write, O_DIRECT, depth 32", `--rw=randwrite ${RANDOM} --direct=1 --iodepth=32`, 1],
  ["4 KiB random read, O_DIRECT, depth 1", `--rw=randread ${RANDOM} --direct=1 --iodepth=1`, 1],
  ["4 KiB random write, O_DIRECT, depth 1", `--rw=randwrite ${RANDOM} --direct=1 --iodepth=1`, 1],
  ["4 KiB sequential read, O_DIRECT, depth 32", "--rw=read --bs=4k --direct=1 --iodepth=32", 1.5],
  ["4 KiB sequential write, O_DIRECT, depth 32", "--rw=write --bs=4k --direct=1 --iodepth=32", 1.5],
  [
    "1 MiB sequential read into scattered pages, O_DIRECT, depth 8",
    "--rw=read --bs=1m --direct=1 --iodepth=8",
    0.95,
    "--guest-layout=scattered",
  ],
];

const AGAINST_NODE: [work: string, engine: string, direct: boolean, depth: number, target: number][] = [
  ["4 KiB random read, page cache, depth 32", "io_uring", false, 32, 4],
  ["threads engine, 4 KiB random read, page cache, depth 32", "threads", false, 32, 1],
  ["threads engine, 4 KiB random read, O_DIRECT, depth 32", "threads", true, 32, 1],
  ["threads engine, 4 KiB random read, O_DIRECT, depth 1", "threads", true, 1, 1],
];

export async function measure(): Promise<Ratio[]> {
  const files: string[] = [];
  while (files.length < FILES) files.push(await writtenFile(SIZE));
  const isWanted = ([work]: [string, ...unknown[]]) => new RegExp(process.env.ONLY ?? "").test(work);
  const before = (options: string) => ({ prepare: () => settle(files, { cached: options.includes(CACHED) }) });
  const rows: Ratio[] = [];

  for (const [work, job, target, layout = "--guest-layout=contiguous"] of AGAINST_FIO.filter(isWanted)) {
    const options = `--ioengine=io_uring ${job}`;
    const { ours, ...peers } = await sideBySide(
      {
        ours: guestioJob(files, `${options} ${layout}`),
        fio: fioJob(files, options),
        "fio, registered": fioJob(files, `${options} --fixedbufs --registerfiles`),
        ...(!job.endsWith("depth=1") && {
          "fio, batched": fioJob(files, `${options} ${BATCHED} --fixedbufs --registerfiles`),
        }),
      },
      before(options),
    );
    rows.push({ work, ours, ...bestOf(peers), unit: "IOPS", target });
  }

  for (const rw of ["read", "write"]) {
    const work = `64 KiB random ${rw}, unaligned (bounced), O_DIRECT, depth 32`;
    if (!isWanted([work])) continue;
    const options = `--ioengine=io_uring --rw=rand${rw} --bs=64k --direct=1 --iodepth=32 --guest-layout=`;
    const rates = await sideBySide(
      { ours: guestioJob(files, `${options}unaligned`), peer: guestioJob(files, `${options}contiguous`) },
      before(options),
    );
    rows.push({ work, ...rates, peerName: "our aligned path", unit: "IOPS", target: 0.85 });
  }

  for (const [work, engine, direct, depth, target] of AGAINST_NODE.filter(isWanted)) {
    const options = `--ioengine=${engine} --rw=randread ${RANDOM} ${direct ? "--direct=1" : CACHED} --iodepth=${depth}`;
    const rates = await sideBySide(
      {
        ours: guestioJob(files, options),
        peer: scriptJob("node-fs-job.js", (seat) => ({ file: files[seat], direct, depth })),
      },
      before(options),
    );
    rows.push({ work, ...rates, peerName: "`node:fs`", unit: "IOPS", target });
  }
  return rows;
}
