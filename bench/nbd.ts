import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { COMMAND, start } from "../test/support/run.ts";
import { bestOf, type Ratio } from "./support/compare.ts";
import { fioJob, settle, writtenFile } from "./support/jobs.ts";
import { startupProblem } from "./support/server.ts";
import { sideBySide } from "./support/side-by-side.ts";

type CommandLine = (file: string, socket: string) => string[];

const nbdkit =
  (threads: number): CommandLine =>
  (file, socket) => ["nbdkit", "-f", `-t${threads}`, "-U", socket, "file", file];
const qemuNbd =
  (aio: string): CommandLine =>
  (file, socket) => ["qemu-nbd", "-t", "-fraw", `--aio=${aio}`, "-k", socket, file];

/** Which of a peer's settings is best depends on the machine, so a trial picks for each job. */
const PEERS: Record<string, CommandLine> = {
  "nbdkit file, 1 thread": nbdkit(1),
  "nbdkit file, 4 threads": nbdkit(4),
  "nbdkit file, 16 threads": nbdkit(16),
  "qemu-nbd, threads": qemuNbd("threads"),
  "qemu-nbd, io_uring": qemuNbd("io_uring"),
};
const ours: CommandLine = (file, socket) => [process.execPath, COMMAND, "serve", file, "--no-direct", "--nbd", socket];

const JOBS = [
  { work: "4 KiB random read, depth 32", options: "--rw=randread --bs=4k --iodepth=32", target: 1.3 },
  { work: "4 KiB random write, depth 32", options: "--rw=randwrite --bs=4k --iodepth=32" },
  { work: "1 MiB sequential read, depth 8", options: "--rw=read --bs=1m --iodepth=8" },
  { work: "1 MiB sequential write, depth 8", options: "--rw=write --bs=1m --iodepth=8" },
];

const clientOf = (socket: string, options: string) =>
  fioJob([], `--ioengine=nbd --uri=nbd+unix:///?socket=${socket} --norandommap --gtod_reduce=1 ${options}`);

/** fio, as the client of each server in turn, over a Unix socket. Each serves a cached file of its own. */
export async function measure(): Promise<Ratio[]> {
  const folder = mkdtempSync(join(tmpdir(), "guestio-nbd-"));
  const servers: ReturnType<typeof start>[] = [];
  const files: string[] = [];

  /** Gives the socket, or nothing if the server does not run here. */
  async function serve(commandLine: CommandLine): Promise<string | undefined> {
    const [file, socket] = [await writtenFile("128M"), join(folder, `${servers.length}.sock`)];
    const [program, ...args] = commandLine(file, socket);
    const server = start(program, args);
    servers.push(server);
    files.push(file);
    const problem = await startupProblem(server, socket);
    if (problem !== undefined) return void console.error(`leaving out ${program}: ${problem}`);
    return socket;
  }

  try {
    const socket = await serve(ours);
    const peers = new Map<string, string>();
    for (const [name, commandLine] of Object.entries(PEERS)) {
      const peerSocket = await serve(commandLine);
      if (peerSocket) peers.set(name, peerSocket);
    }
    if (!socket || peers.size === 0) throw new Error("this benchmark needs fio, and nbdkit or qemu-utils");

    const rows: Ratio[] = [];
    for (const { work, options, target } of JOBS) {
      const entriesOf = (names: string[]) =>
        Object.fromEntries(names.map((name) => [name, clientOf(peers.get(name) ?? socket, options)]));
      const prepare = () => settle(files, { cached: true });
      const trial = await sideBySide(entriesOf([...peers.keys()]), { rounds: 1, prepare });
      const finalists = Object.keys(trial)
        .sort((a, b) => trial[b].median - trial[a].median)
        .slice(0, target ? 2 : 1);
      const { guestio, ...others } = await sideBySide(entriesOf(["guestio", ...finalists]), {
        rounds: target ? 5 : 3,
        prepare,
      });
      rows.push({ work: `NBD server, ${work}`, unit: "IOPS", ours: guestio, ...bestOf(others), target });
    }
    return rows;
  } finally {
    for (const { child } of servers) child.kill("SIGKILL");
    await Promise.allSettled(servers.map(({ exited }) => exited));
    rmSync(folder, { recursive: true });
  }
}
