// `guestio image` against qemu-img, as whole commands. The image has 4 GiB, with ext4 and the files of BENCH_TREE.
import { rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { type Benchmark, interleave } from "./support/compare.ts";
import { type Command, GUESTIO, outputOf } from "./support/programs.ts";
import { scratchFolder } from "./support/scratch.ts";

const SIZE_MIB = 4096;

type Source = "raw" | "qcow2" | "compressed qcow2" | "raw.gz" | "raw.xz";

async function make(source: Source): Promise<string> {
  const raw = join(scratchFolder(), "disk.raw");
  await outputOf("/usr/sbin/mke2fs", "-qt", "ext4", "-d", process.env.BENCH_TREE ?? "/usr/bin", raw, `${SIZE_MIB}M`);
  if (source === "raw") return raw;
  if (source === "raw.gz") return outputOf("gzip", "-1", raw).then(() => `${raw}.gz`);
  if (source === "raw.xz") return outputOf("xz", "-0", "-T0", raw).then(() => `${raw}.xz`);
  const image = join(dirname(raw), "disk.qcow2");
  await outputOf("qemu-img", "convert", "-W", ...(source === "qcow2" ? [] : ["-c"]), "-O", "qcow2", raw, image);
  rmSync(raw);
  return image;
}

async function secondsOf(command: Command): Promise<number> {
  const started = performance.now();
  await outputOf(...command);
  return (performance.now() - started) / 1000;
}

/** With `flush`, both end with the file durable. Without it, both leave it in the page cache. */
const conversion = (
  from: Source,
  to: "raw" | "qcow2" | "compressed qcow2",
  flush: boolean,
  target: number,
): Benchmark => ({
  work: `convert ${from} to ${to}, ${flush ? "flushed" : "not flushed"}`,
  unit: "MiB/s",
  target,
  async measure() {
    const source = await make(from);
    await outputOf("sync", "--data", source);
    const [output, unpacked] = [join(dirname(source), "converted"), join(dirname(source), "unpacked")];
    const flags = to === "compressed qcow2" ? ["-c", "-O", "qcow2"] : ["-O", to];
    const ours: Command = [...GUESTIO, "image", "convert", ...flags, ...(flush ? [] : ["--no-flush"]), source, output];
    const qemuImg = ["qemu-img", "convert", "-W", "-m", "16", ...(flush ? ["-t", "none"] : []), ...flags] as const;
    const unpacker = { "raw.gz": "gzip -dc", "raw.xz": "xz -dc -T0" }[from as string];
    const script = `${unpacker} "$1" | cp --sparse=always /dev/stdin "$2" && ${qemuImg.join(" ")} -f raw "$2" "$3"`;
    const peer: Command = unpacker
      ? ["sh", "-c", script, "sh", source, unpacked, output]
      : [...qemuImg, source, output];
    const turnOf = (command: Command) => async () => {
      const seconds = await secondsOf(command);
      for (const path of [output, unpacked]) rmSync(path, { force: true });
      return SIZE_MIB / seconds;
    };
    return interleave(turnOf(ours), unpacker ? `${unpacker}, then qemu-img` : "qemu-img", turnOf(peer), 3);
  },
});

/** As a rate: how often a second the time beyond Node's own start would fit. */
async function info() {
  const image = join(scratchFolder(), "disk.qcow2");
  await outputOf("qemu-img", "create", "-f", "qcow2", image, "4G");
  const ours = async () =>
    1 / ((await secondsOf([...GUESTIO, "image", "info", image])) - (await secondsOf([process.execPath, "-e", ""])));
  return interleave(ours, "40 ms", () => 1 / 0.04, 15);
}

export const benchmarks: Benchmark[] = [
  conversion("raw", "qcow2", true, 1),
  conversion("raw", "qcow2", false, 1),
  conversion("qcow2", "raw", true, 1),
  conversion("qcow2", "raw", false, 1),
  conversion("raw", "compressed qcow2", false, 1.5),
  conversion("compressed qcow2", "raw", false, 1.5),
  conversion("raw.gz", "qcow2", false, 1.2),
  conversion("raw.xz", "qcow2", false, 1.2),
  { work: "image info, beyond Node's own start", unit: "runs/s", target: 1, measure: info },
];
