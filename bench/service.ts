// What a backup costs a guest, here and under QEMU's storage daemon; and incremental backups, snapshots and idle disks.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync, fdatasyncSync, openSync, rmSync, truncateSync, writeFileSync, writeSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { createDisk, openDisk } from "#entries/disk";
import { connectService } from "#entries/service";
import { type Benchmark, type Comparison, interleave, roundsOr, spreadOf } from "./support/compare.ts";
import { peakResidentBytesOf } from "./support/process-usage.ts";
import { GUESTIO, inCheckout, kill, outputOf, start } from "./support/programs.ts";
import { scratchFolder } from "./support/scratch.ts";
import { listening } from "./support/servers.ts";

const [MiB, GiB] = [2 ** 20, 2 ** 30];
const DISK_SIZE = GiB;
const SLICE_SECONDS = 0.1;
const CHANGES = 1000;
const PEER = "qemu-storage-daemon, blockdev-backup";

/** A server of one disk over vhost-user. */
interface BackupServer {
  startBackup(target: string): Promise<unknown>;
  isBackingUp(): Promise<boolean>;
  stop(): Promise<void>;
}

async function serve(folder: string, ...args: string[]) {
  const control = join(folder, "control");
  const program = start([...GUESTIO, "serve", ...args, "--control", control]);
  const pid = await listening(program, control);
  return { service: connectService(control), pid, stop: () => kill(program) };
}

async function startOurs(disk: string, folder: string): Promise<BackupServer> {
  const { service, stop } = await serve(folder, disk, "--vhost-user", join(folder, "disk"));
  return {
    startBackup: (file) => service.backup({ file, detach: true }),
    async isBackingUp() {
      const { state, error } = await service.wait({ timeoutMs: 0 });
      if (error) throw new Error(error.message);
      return state === "running";
    },
    stop,
  };
}

async function startDaemon(disk: string, folder: string): Promise<BackupServer> {
  const fileOf = (filename: string) => ({ driver: "file", filename, aio: "io_uring", cache: { direct: true } });
  const addr = { type: "unix", path: join(folder, "disk") };
  const exported = { type: "vhost-user-blk", id: "export", "node-name": "disk", writable: true, iothread: "io", addr };
  const monitor = join(folder, "qmp");
  const program = start([
    "qemu-storage-daemon",
    ...["--object", "iothread,id=io", "--blockdev", JSON.stringify({ "node-name": "disk", ...fileOf(disk) })],
    ...["--export", JSON.stringify(exported)],
    ...["--chardev", `socket,id=qmp,path=${monitor},server=on,wait=off`, "--monitor", "chardev=qmp"],
  ]);
  await listening(program, monitor);
  const socket = connect(monitor);
  await once(socket, "connect");
  const lines = createInterface({ input: socket })[Symbol.asyncIterator]();
  async function qmp(execute: string, parameters: object = {}): Promise<unknown> {
    socket.write(`${JSON.stringify({ execute, arguments: parameters })}\n`);
    for (;;) {
      const reply = JSON.parse((await lines.next()).value);
      const problem = reply.error?.desc ?? reply.data?.error;
      if (problem) throw new Error(`${execute}: ${problem}`);
      if ("return" in reply) return reply.return;
    }
  }
  await qmp("qmp_capabilities");
  return {
    async startBackup(target) {
      writeFileSync(target, "");
      truncateSync(target, DISK_SIZE);
      await qmp("blockdev-add", { "node-name": "target", ...fileOf(target) });
      await qmp("blockdev-backup", { "job-id": "backup", device: "disk", target: "target", sync: "full" });
    },
    isBackingUp: async () => ((await qmp("query-jobs")) as unknown[]).length > 0,
    stop: () => kill(program).finally(() => socket.destroy()),
  };
}

interface UnderBackup {
  readonly alone: number;
  readonly during: number;
  readonly seconds: number;
}

/** The guest writes in short slices for as long as the backup runs. The last, which outlasts it, counts only if alone. */
async function underBackup(startServer: typeof startOurs, disk: string, client: string): Promise<UnderBackup> {
  const folder = scratchFolder(tmpdir());
  const server = await startServer(disk, folder);
  let seed = 0;
  async function write(seconds: number): Promise<[requests: number, seconds: number]> {
    const [requests, took] = (await outputOf(client, join(folder, "disk"), "write", `${seconds}`, `${++seed}`)).split(
      " ",
    );
    return [Number(requests), Number(took)];
  }
  const rateOf = (slices: [number, number][]) =>
    slices.reduce((sum, [requests]) => sum + requests, 0) / slices.reduce((sum, [, seconds]) => sum + seconds, 0);
  try {
    await write(1);
    const before = rateOf([await write(0.5)]);
    const startMs = performance.now();
    await server.startBackup(`${disk}.backup`);
    const slices = [await write(SLICE_SECONDS)];
    while (await server.isBackingUp()) slices.push(await write(SLICE_SECONDS));
    const seconds = (performance.now() - startMs) / 1000;
    // A server that was still warming up would seem to lose less.
    const alone = Math.max(before, rateOf([await write(0.5)]));
    return { alone, during: rateOf(slices.slice(0, Math.max(1, slices.length - 1))), seconds };
  } finally {
    await server.stop();
    rmSync(`${disk}.backup`, { force: true });
  }
}

async function raceBackups(): Promise<{ ours: UnderBackup[]; peer: UnderBackup[] }> {
  const [disk, client] = [join(scratchFolder(), "disk.img"), join(scratchFolder(), "client")];
  await outputOf("cc", "-O2", "-o", client, inCheckout("bench/support/vhost-user-client.c"));
  const [fd, data] = [openSync(disk, "w"), randomBytes(MiB)];
  for (let written = 0; written < DISK_SIZE; written += MiB) writeSync(fd, data);
  fdatasyncSync(fd);
  closeSync(fd);
  await outputOf("dd", `if=${disk}`, "iflag=nocache", "count=0");
  const results = { ours: [] as UnderBackup[], peer: [] as UnderBackup[] };
  const turn = (startServer: typeof startOurs, list: UnderBackup[]) => async () =>
    list.push(await underBackup(startServer, disk, client));
  await interleave(turn(startOurs, results.ours), PEER, turn(startDaemon, results.peer), 3);
  return results;
}

/** Three rows come from one race. */
let backups: ReturnType<typeof raceBackups> | undefined;
const ofBackups = (figure: (result: UnderBackup) => number) => async (): Promise<Comparison> => {
  backups ??= raceBackups();
  const { ours, peer } = await backups;
  return { ours: spreadOf(ours.map(figure)), peer: spreadOf(peer.map(figure)), peerName: PEER };
};

/** Serves a new qcow2 image over NBD. */
async function serveEmpty(size: number) {
  const [folder, sockets] = [scratchFolder(), scratchFolder(tmpdir())];
  await (await createDisk(join(folder, "disk.qcow2"), size)).close();
  const server = await serve(sockets, join(folder, "disk.qcow2"), "--nbd", join(sockets, "nbd"));
  const disk = await openDisk(`nbd+unix:///?socket=${join(sockets, "nbd")}`);
  const stop = () => disk.close().finally(server.stop);
  return { at: (name: string) => join(folder, name), service: server.service, disk, [Symbol.asyncDispose]: stop };
}

/** Gives a turn that spreads changes over the whole disk, and backs them up. */
async function incrementals({ at, service, disk }: Awaited<ReturnType<typeof serveEmpty>>) {
  let count = 0;
  const data = randomBytes(65536);
  const stride = Math.floor(disk.size / CHANGES / data.length) * data.length;
  await service.backup({ file: at("0.qcow2") });
  return async () => {
    for (let change = 0; change < CHANGES; change++) await disk.write(change * stride, data);
    await disk.flush();
    const { bytesCopied, seconds } = await service.backup({ since: at("0.qcow2"), file: at(`${++count}.qcow2`) });
    return bytesCopied / MiB / seconds;
  };
}

/** A figure against the limit that is set for it. */
const againstLimit = (peerName: string, rates: number[], limit: number): Comparison => ({
  ours: spreadOf(rates),
  peer: spreadOf(rates.map(() => limit)),
  peerName,
});

export const benchmarks: Benchmark[] = [
  {
    work: "share of its O_DIRECT write rate that a guest keeps during a backup",
    unit: "%",
    target: 1,
    measure: ofBackups(({ alone, during }) => (100 * during) / alone),
  },
  { work: "the guest's writes during a backup", unit: "IOPS", target: 1, measure: ofBackups(({ during }) => during) },
  { work: "the backup meanwhile", unit: "MiB/s", measure: ofBackups(({ seconds }) => DISK_SIZE / MiB / seconds) },
  {
    work: `incremental backup of ${CHANGES} scattered clusters on 1 TiB`,
    unit: "MiB/s",
    async measure() {
      await using large = await serveEmpty(1024 * GiB);
      await using small = await serveEmpty(GiB);
      return await interleave(await incrementals(large), "the same on 1 GiB", await incrementals(small), 3);
    },
  },
  {
    work: "pause of a qcow2 snapshot, the longest of 10",
    unit: "pauses/s",
    target: 1,
    async measure() {
      await using served = await serveEmpty(GiB);
      const pauses: number[] = [];
      for (let count = 0; count < 10; count++) {
        await served.disk.write(count * MiB, randomBytes(MiB));
        pauses.push((await served.service.snapshot({ file: served.at(`${count}.qcow2`) })).pausedMs);
      }
      return againstLimit("a pause of 50 ms", [1000 / Math.max(...pauses)], 1000 / 50);
    },
  },
  {
    work: "memory of 100 idle qcow2 disks, over vhost-user and NBD",
    unit: "disks/GiB",
    target: 1,
    async measure() {
      const [folder, sockets] = [scratchFolder(), scratchFolder(tmpdir())];
      const disks: Record<string, object> = {};
      for (let index = 0; index < 100; index++) {
        const source = join(folder, `${index}.qcow2`);
        await (await createDisk(source, 100 * GiB)).close();
        disks[`vm${index}`] = { source, vhostUser: `${index}.vhost`, nbd: `${index}.nbd` };
      }
      writeFileSync(join(sockets, "disks.json"), JSON.stringify({ disks }));
      const rates: number[] = [];
      while (rates.length < roundsOr(2)) {
        rmSync(join(sockets, "control"), { force: true });
        const { pid, stop } = await serve(sockets, "--config", join(sockets, "disks.json"));
        await sleep(500);
        rates.push((100 * GiB) / peakResidentBytesOf(pid));
        await stop();
      }
      return againstLimit("150 MiB", rates, (100 * GiB) / (150 * MiB));
    },
  },
];
