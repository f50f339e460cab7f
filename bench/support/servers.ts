// Compares servers of one file. Each has a client of its own, and only the clients are stopped between slices.
import { statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Comparison, itemAt, roundsOr, type ServerCost, spreadOf } from "./compare.ts";
import { cpuSecondsOf, cpuShareOf, peakResidentBytesOf } from "./process-usage.ts";
import { type Command, kill, type Program, start } from "./programs.ts";
import { type DiskFile, scratchFolder } from "./scratch.ts";
import { bestByTrial, type Contender, candidatesAmong, ROUNDS, runInSlices, type Timing } from "./side-by-side.ts";

/** A server lasts for all rounds, so it warms up once. With no ramp, a client counts every request that costs CPU. */
const WARM_UP: Timing = { rampMs: 0, runtimeMs: 750 };
const RACE: Timing = { rampMs: 0, runtimeMs: 1250 };

const STARTUP_LIMIT_MS = 20_000;
const CONNECT_MS = 500;
const DRAIN_MS = 100;
const IDLE_MS = 500;

export interface ServerSetting {
  readonly name: string;
  command(socket: string): Command;
}

export interface Client extends Contender {
  requestsIn(output: string): number;
}

/** A running server. As a contender, it is its client. */
interface Server extends Client {
  readonly name: string;
  readonly pid: number;
}

/** The file of a FUSE server is empty until it is mounted. */
function isServed(path: string): boolean {
  const found = statSync(path, { throwIfNoEntry: false });
  return found !== undefined && (found.isSocket() || found.size > 0);
}

export async function listening({ child, output }: Program, socket: string): Promise<number> {
  for (let waited = 0; waited < STARTUP_LIMIT_MS; waited += 20) {
    await Promise.race([output, sleep(20)]);
    if (child.pid !== undefined && isServed(socket)) return child.pid;
  }
  throw new Error(`${child.spawnargs.join(" ")} made no socket in ${STARTUP_LIMIT_MS} ms`);
}

/** The client is stopped in the middle of its work, which leaves it connected and silent. */
async function idleCpuOf(server: Server): Promise<number> {
  const client = start(server.command({ rampMs: 0, runtimeMs: 60_000, seed: 1 }));
  try {
    await Promise.race([client.output, sleep(CONNECT_MS)]);
    client.child.kill("SIGSTOP");
    await sleep(DRAIN_MS);
    return await cpuShareOf(server.pid, IDLE_MS);
  } finally {
    await kill(client);
  }
}

async function race(ours: Server, peer: Server, file: DiskFile): Promise<Comparison> {
  const servers = [ours, peer];
  await runInSlices(servers, WARM_UP);
  const sides = servers.map((server) => ({
    server,
    cpuBefore: cpuSecondsOf(server.pid),
    requests: 0,
    rates: [] as number[],
  }));
  for (let round = 0; round < roundsOr(ROUNDS); round++) {
    file.prepare();
    for (const [index, { rate, output }] of (await runInSlices(servers, RACE)).entries()) {
      const side = itemAt(sides, index);
      side.rates.push(rate);
      side.requests += side.server.requestsIn(output);
    }
  }
  const costs = await Promise.all(
    sides.map(
      async ({ server, cpuBefore, requests }): Promise<ServerCost> => ({
        cpuSecondsPerRequest: (cpuSecondsOf(server.pid) - cpuBefore) / requests,
        peakResidentBytes: peakResidentBytesOf(server.pid),
        idleCpu: await idleCpuOf(server),
      }),
    ),
  );
  return {
    ours: spreadOf(itemAt(sides, 0).rates),
    peer: spreadOf(itemAt(sides, 1).rates),
    peerName: peer.name,
    costs: { ours: itemAt(costs, 0), peer: itemAt(costs, 1) },
  };
}

/** Races our server against the best of a peer's settings. */
export async function compareServers(
  file: DiskFile,
  ours: ServerSetting["command"],
  settings: readonly ServerSetting[],
  clientOf: (socket: string) => Client,
): Promise<Comparison> {
  // The path of a socket has at most 107 bytes, which one inside the checkout could exceed.
  const folder = scratchFolder(tmpdir());
  const programs: Program[] = [];

  async function serve({ name, command }: ServerSetting): Promise<Server> {
    const socket = join(folder, `${programs.length}.sock`);
    const program = start(command(socket));
    programs.push(program);
    return { ...clientOf(socket), name, pid: await listening(program, socket) };
  }

  try {
    const server = await serve({ name: "guestio", command: ours });
    const peers = await Promise.all(candidatesAmong(settings).map(serve));
    return await race(server, await bestByTrial(peers, file.prepare), file);
  } finally {
    await Promise.all(programs.map(kill));
  }
}
