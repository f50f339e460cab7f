import { NbdError, openNbdOver, type PieceList, serveNbdOver, type Transport } from "@guestio/nbd";
import { type Opener, Server } from "./server.ts";
import type { Process, World } from "./world.ts";

const RECONNECT_MS = 500;
const DONE = Promise.resolve();

const gone = (problem: string) => new NbdError("NBD_DISCONNECTED", problem);

/** One end of a connection in memory, whose bytes take their time. */
class Pipe implements Transport {
  readonly copiesInput = true;
  isClosed = false;
  hasPeerEnded = false;
  onReadable = (): void => {};
  onSent = (): void => {};
  onClose = (): void => {};
  peer: Pipe = this;
  readonly #world: World;
  /** Undefined stands for the end of the stream. */
  readonly #underWay: (Uint8Array | undefined)[] = [];
  readonly #arrived: Uint8Array[] = [];

  constructor(world: World) {
    this.#world = world;
  }

  receive(into: PieceList): number {
    let received = 0;
    for (let chunk = this.#arrived[0]; chunk && !into.isEmpty; chunk = this.#arrived[0]) {
      const { bytes, length } = into.pieces[into.first] as PieceList["pieces"][number];
      const count = Math.min(length - into.skip, chunk.length);
      bytes.set(chunk.subarray(0, count), into.skip);
      into.advance(count);
      received += count;
      if (count < chunk.length) this.#arrived[0] = chunk.subarray(count);
      else this.#arrived.shift();
    }
    if (received === 0 && this.hasPeerEnded) throw gone("the other side hung up");
    return received;
  }

  send({ pieces, first, end }: PieceList): boolean {
    if (this.isClosed) return true;
    const parts = pieces.slice(first, end);
    const chunk = this.#world.scratch.bytes(parts.reduce((total, { length }) => total + length, 0));
    let at = 0;
    for (const { bytes, length } of parts) {
      chunk.set(bytes, at);
      at += length;
    }
    this.peer.#take(chunk);
    return true;
  }

  keepAlive(): void {}

  end(): void {
    this.peer.#take(undefined);
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = this.hasPeerEnded = true;
    this.#arrived.length = 0;
    this.end();
    queueMicrotask(() => {
      this.onClose();
      this.onReadable();
    });
  }

  #take(chunk: Uint8Array | undefined): void {
    this.#underWay.push(chunk);
    this.#world.sometime(() => void DONE.then(() => this.#deliver()));
  }

  #deliver(): void {
    const chunk = this.#underWay.shift();
    if (this.hasPeerEnded) return;
    if (chunk) this.#arrived.push(chunk);
    else this.hasPeerEnded = true;
    this.onReadable();
  }
}

/** Our NBD client, on our server in a process of its own. The server is killed, and the connection breaks. */
export function nbdHop(world: World, below: Opener): Opener {
  const server = new Server(world, below);
  let latest: { readonly pipe: Pipe; readonly finished: Promise<void> } | undefined;
  let now = 0;
  const clock = {
    now: () => now,
    sleep(ms: number) {
      now += ms;
      return world.later();
    },
  };

  async function connect(client: Process): Promise<Transport> {
    // NBD cannot order the requests of two connections, so those of the last one end first.
    await latest?.finished;
    if (!client.isAlive || world.fails()) throw gone("the connection was refused");
    const { process, disk } = await server.running();
    if (!client.isAlive) throw gone("the client was killed");
    const [near, far] = [new Pipe(world), new Pipe(world)];
    [near.peer, far.peer] = [far, near];
    const log = (line: string) => process.isAlive && world.observe(line);
    const finished = serveNbdOver(far, disk, log);
    latest = { pipe: far, finished };
    const hangUp = (pipe: Pipe) => {
      pipe.close();
      world.inBackground(finished);
    };
    process.onKill(() => hangUp(far));
    client.onKill(() => hangUp(near));
    return near;
  }

  world.faults.push(() => {
    const { process } = server;
    if (!process || (process.isForgetful && world.silentRestarts > 0)) return;
    const isKill = world.random.chance(0.7);
    world.note(isKill ? "an NBD server is killed" : "an NBD connection breaks");
    if (isKill && process.isForgetful) world.losses++;
    if (isKill) server.kill();
    else latest?.pipe.close();
  });
  return (client) => {
    const connecting = () => {
      const connected = connect(client);
      world.inBackground(connected.catch((error) => error instanceof NbdError || Promise.reject(error)));
      return connected;
    };
    return openNbdOver(connecting, clock, RECONNECT_MS);
  };
}
