import { MAX_TIMER_MS } from "@guestio/clock";
import { GuestioError, invalidArgument } from "@guestio/errors";
import { formatBytes } from "@guestio/source";
import { type ControlledDisk, parseRate } from "../controlled-disk.ts";
import type { Copy, CopyKind, CopyStatus } from "../copies/copy.ts";
import { ServiceError } from "../errors.ts";
import type { BackupOptions, CopyChoice, Operations } from "../operations.ts";
import type { ServedDisk } from "../served-disk.ts";
import type { Server } from "../server.ts";
import { within } from "../waiting.ts";

const MAX_ENDED_COPIES = 100;

function controlOf({ controlled, name }: ServedDisk): ControlledDisk {
  if (controlled) return controlled;
  throw new GuestioError("DISK_UNSUPPORTED", `${name}: it was not opened to be controlled`);
}

function outcomeOf({ id, kind, file, state, error, bytesCopied, seconds }: CopyStatus): string {
  const outcome = error ? `${state}: ${error.message}` : `done: ${formatBytes(bytesCopied)} copied in ${seconds} s`;
  return `copy ${id}, a ${kind} to ${file}, ${error && state === "failed" ? "has" : "is"} ${outcome}`;
}

/** The operations on a server's disks. They trust their options to be checked. */
export function operationsOn(server: Server): Operations {
  let copies: Copy[] = [];
  let lastId = 0;

  async function runCopy(kind: CopyKind, options: BackupOptions): Promise<CopyStatus> {
    const served = server.find(options.disk);
    const copy = controlOf(served).startCopy(lastId + 1, kind, options);
    lastId++;
    const forgotten = copies.filter((other) => !other.isRunning).slice(0, -MAX_ENDED_COPIES);
    copies = [...copies.filter((other) => !forgotten.includes(other)), copy];
    void copy.ended.then(() => served.log(outcomeOf(copy.status())));
    await (options.detach ? copy.begun : copy.ended);
    copy.throwIfFailed();
    return copy.status();
  }

  function findCopy({ disk, copy: id }: CopyChoice = {}): Copy {
    const name = id === undefined ? server.find(disk).name : disk;
    const matches = (status: CopyStatus) => (id ?? status.id) === status.id && (name ?? status.disk) === status.disk;
    const found = copies.findLast((copy) => matches(copy.status()));
    if (found) return found;
    throw invalidArgument(id === undefined ? `${name}: it has had no copy` : `there is no copy ${id}`);
  }

  /** Runs `change` on a disk, and gives the disk's status afterwards. */
  async function changing(name: string | undefined, change: (served: ServedDisk) => Promise<void> | void) {
    const served = server.find(name);
    await change(served);
    return served.status();
  }

  return {
    status: async () => ({
      disks: server.disks.map((served) => served.status()),
      copies: copies.map((copy) => copy.status()),
    }),
    snapshot: (options) => runCopy("snapshot", options),
    backup: (options) => runCopy("backup", options),
    move: (options) => runCopy("move", options),
    async wait(options = {}) {
      const copy = findCopy(options);
      const { timeoutMs = Number.POSITIVE_INFINITY } = options;
      await (timeoutMs > MAX_TIMER_MS ? copy.ended : within(timeoutMs, "the copy", copy.ended).catch(() => {}));
      return copy.status();
    },
    async limit(options) {
      const copy = findCopy(options);
      copy.pace.rate = parseRate(options.rate);
      return copy.status();
    },
    async cancel(options) {
      const copy = findCopy(options);
      await copy.cancel();
      return copy.status();
    },
    async resize({ disk, size }) {
      const served = server.find(disk);
      const before = served.disk.size;
      await controlOf(served).resize(served.disk, size);
      return { size: served.disk.size, notes: served.disk.size === before ? [] : served.announceSize() };
    },
    throttle: ({ disk, limits }) => changing(disk, (served) => controlOf(served).tuning.throttle(limits)),
    fault: ({ disk, rule }) => changing(disk, (served) => controlOf(served).tuning.fault(rule)),
    powerCut: ({ disk, seed } = {}) => changing(disk, (served) => served.cutPower(seed)),
    add: async ({ name, ...settings }) => (await server.add(name, settings)).status(),
    remove: ({ disk, force }) =>
      changing(disk, (served) => {
        const hasClients = served.exports.some(({ clients }) => clients?.());
        const user = (hasClients && "a client is connected") || (served.controlled?.runningCopy && "a copy is running");
        if (user && !force) throw new ServiceError("SERVICE_BUSY", `${disk}: ${user}; --force removes it all the same`);
        return server.remove(served);
      }),
  };
}
