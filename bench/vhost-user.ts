// `guestio serve` and QEMU's storage daemon serve the same file to a small client in C: 4 KiB, random, at depth 32.
import { join } from "node:path";
import type { Benchmark } from "./support/compare.ts";
import { type Command, GUESTIO, inCheckout, outputOf } from "./support/programs.ts";
import { cachedQcow2File, rawFile, scratchFolder } from "./support/scratch.ts";
import { type Client, compareServers, type ServerSetting } from "./support/servers.ts";

type Direction = "read" | "write";

interface Load {
  readonly direction: Direction;
  readonly source: "cached" | "direct" | "qcow2";
}

async function compileClient(direction: Direction): Promise<(socket: string) => Client> {
  const program = join(scratchFolder(), "vhost-user-client");
  await outputOf("cc", "-O2", "-Wall", "-o", program, inCheckout("bench/support/vhost-user-client.c"));
  const requestsIn = (output: string) => Number(output.split(" ")[0]);
  return (socket) => ({
    command: ({ runtimeMs, seed }) => [program, socket, direction, `${runtimeMs / 1000}`, `${seed}`],
    rateIn: (output) => requestsIn(output) / Number(output.split(" ")[1]),
    requestsIn,
  });
}

const serve =
  (path: string, ...flags: string[]) =>
  (socket: string): Command => [...GUESTIO, "serve", path, ...flags, "--vhost-user", socket];

function daemon(filename: string, { source }: Load, aio: string, polls: boolean): ServerSetting {
  const file = { driver: "file", filename, aio, locking: "off", cache: { direct: source === "direct" } };
  const node = { "node-name": "disk", ...(source === "qcow2" ? { driver: "qcow2", file } : file) };
  const exported = { type: "vhost-user-blk", id: "export", "node-name": "disk", writable: true, iothread: "io" };
  return {
    name: `qemu-storage-daemon, ${aio}${polls ? "" : ", no polling"}`,
    command: (path) => [
      "qemu-storage-daemon",
      ...["--object", `iothread,id=io${polls ? "" : ",poll-max-ns=0"}`],
      ...["--blockdev", JSON.stringify(node)],
      ...["--export", JSON.stringify({ ...exported, addr: { type: "unix", path } })],
    ],
  };
}

const againstDaemon = (work: string, target: number, load: Load): Benchmark => ({
  work,
  unit: "IOPS",
  target,
  async measure() {
    const direct = load.source === "direct";
    const file = await (load.source === "qcow2" ? cachedQcow2File() : rawFile({ cached: !direct }));
    const settings = [
      daemon(file.path, load, "io_uring", true),
      daemon(file.path, load, "io_uring", false),
      daemon(file.path, load, direct ? "native" : "threads", true),
    ];
    const ours = direct ? serve(file.path) : serve(file.path, "--no-direct");
    return compareServers(file, ours, settings, await compileClient(load.direction));
  },
});

export const benchmarks: Benchmark[] = [
  {
    work: "vhost-user with --stats, cached read",
    unit: "IOPS",
    target: 0.9,
    async measure() {
      const file = await rawFile({ cached: true });
      // Only readers may share a file.
      const flags = ["--no-direct", "--read-only"];
      const plain = { name: "guestio without it", command: serve(file.path, ...flags) };
      return compareServers(file, serve(file.path, ...flags, "--stats"), [plain], await compileClient("read"));
    },
  },
  againstDaemon("vhost-user, cached read", 1.6, { direction: "read", source: "cached" }),
  againstDaemon("vhost-user, cached write", 1.5, { direction: "write", source: "cached" }),
  againstDaemon("vhost-user, O_DIRECT read", 1.3, { direction: "read", source: "direct" }),
  againstDaemon("vhost-user on qcow2, cached read", 1.5, { direction: "read", source: "qcow2" }),
  againstDaemon("vhost-user on qcow2, cached write", 1.5, { direction: "write", source: "qcow2" }),
];
