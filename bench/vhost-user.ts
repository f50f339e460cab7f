import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { COMMAND, start } from "../test/support/run.ts";
import { bestOf, type Ratio } from "./support/compare.ts";
import { guestioJob, settle, writtenFile } from "./support/jobs.ts";
import { startupProblem } from "./support/server.ts";
import { sideBySide } from "./support/side-by-side.ts";

type CommandLine = (file: string, socket: string) => string[];

const ours: CommandLine = (file, socket) => [
  process.execPath,
  COMMAND,
  "serve",
  file,
  "--no-direct",
  "--vhost-user",
  socket,
];

const daemon =
  (aio: string, thread: string): CommandLine =>
  (file, socket) => [
    ...["qemu-storage-daemon", "--object", "iothread,id=io"],
    ...["--blockdev", `driver=file,node-name=disk,filename=${file},aio=${aio},locking=off`],
    ...["--export", `vhost-user-blk,id=export,node-name=disk,writable=on,addr.type=unix,addr.path=${socket}${thread}`],
  ];

/** Which of the daemon's settings is best depends on the machine, so a trial picks. */
const PEERS: Record<string, CommandLine> = {
  "qemu-storage-daemon, threads": daemon("threads", ""),
  "qemu-storage-daemon, io_uring": daemon("io_uring", ""),
  "qemu-storage-daemon, io_uring, iothread": daemon("io_uring", ",iothread=io"),
};

const JOBS = [
  { work: "4 KiB random read, depth 32", options: "--rw=randread --bs=4k --iodepth=32", target: 1.3 },
  { work: "4 KiB random read, depth 1", options: "--rw=randread --bs=4k --iodepth=1" },
  { work: "4 KiB random write, depth 32", options: "--rw=randwrite --bs=4k --iodepth=32" },
];

/** `guestio bench`, through our own front end, as the client of each server in turn on one cached file. */
export async function measure(): Promise<Ratio[]> {
  const file = await writtenFile("256m");
  const folder = mkdtempSync(join(tmpdir(), "guestio-vhost-user-"));
  const servers: ReturnType<typeof start>[] = [];
  const sockets: Record<string, string> = {};

  async function serve(name: string, commandLine: CommandLine): Promise<void> {
    const socket = join(folder, `${servers.length}.sock`);
    const [program, ...args] = commandLine(file, socket);
    const server = start(program, args);
    servers.push(server);
    const problem = await startupProblem(server, socket);
    if (problem !== undefined) throw new Error(`${name} did not start: ${problem}`);
    sockets[name] = socket;
  }
  const entriesOf = (names: string[], options: string) =>
    Object.fromEntries(
      names.map((name) => [
        name,
        guestioJob([`vhost-user:${sockets[name]}`], `${options} --norandommap --gtod_reduce=1`),
      ]),
    );
  const prepare = () => settle([file], { cached: true });

  try {
    for (const [name, commandLine] of Object.entries({ ours, ...PEERS })) await serve(name, commandLine);
    const { peerName } = bestOf(
      await sideBySide(entriesOf(Object.keys(PEERS), JOBS[0].options), { rounds: 1, prepare }),
    );
    const rows: Ratio[] = [];
    for (const { work, options, target } of JOBS) {
      const rates = await sideBySide(entriesOf(["ours", peerName], options), { rounds: target ? 5 : 3, prepare });
      rows.push({
        work: `vhost-user server, ${work}`,
        unit: "IOPS",
        ours: rates.ours,
        peer: rates[peerName],
        peerName,
        target,
      });
    }
    return rows;
  } finally {
    // With an iothread, qemu-storage-daemon 7.2 can hang on SIGTERM.
    for (const { child } of servers) child.kill("SIGKILL");
    await Promise.allSettled(servers.map(({ exited }) => exited));
    rmSync(folder, { recursive: true });
  }
}
