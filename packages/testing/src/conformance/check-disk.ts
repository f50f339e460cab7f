import { Disk, seededRandom } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf } from "@guestio/errors";
import { CHECKS, type Check } from "./checks.ts";
import { violation } from "./failure.ts";
import { ModelledDisk } from "./modelled-disk.ts";
import { Unreliable } from "./unreliable.ts";

/** What a check asks of the disk that is opened for it. A disk that has no use for these ignores them. */
export interface DiskSetup {
  /** Wrap each disk that yours is built on in this. It then completes requests out of order, and at times fails them. */
  unreliable(below: Disk): Disk;
  /** The same for a store that is no `Disk`: make each call to it through this, which delays it, and at times fails it. */
  unreliableCall<Result>(call: () => Result | Promise<Result>): Promise<Result>;
  /** The budget for every bounce pool in the stack, or undefined for their defaults. */
  readonly bounceBudget: number | undefined;
}

export interface DiskCheckOptions {
  /** The default is 1. */
  readonly seed?: number | undefined;
  /** How many requests the random check makes. Others make a number in proportion. The default is 400. */
  readonly requests?: number | undefined;
  /** How many are in flight. The default is 16. */
  readonly depth?: number | undefined;
  /** What a freshly opened disk must read as. By default that is whatever it first gives. */
  readonly contents?: Uint8Array | "zeroes" | undefined;
  /** Opens the storage of the last disk again, after that was closed. Without it, persistence is not checked. */
  readonly reopen?: ((setup: DiskSetup) => Disk | Promise<Disk>) | undefined;
  /**
   * Makes the storage lose what it has not made durable, and take nothing more from the last disk, which is then closed
   * and reopened. It needs `reopen`. Without it, neither flush nor FUA is checked.
   */
  readonly crash?: (() => void | Promise<void>) | undefined;
  /** Makes some of the calls to the storage fail, or none again. It is for a store that `unreliable` cannot wrap. */
  readonly fail?: ((isFailing: boolean) => void | Promise<void>) | undefined;
  /** A check fails once no request has settled for this many milliseconds. The default is 30,000. */
  readonly timeout?: number | undefined;
}

export interface DiskCheck {
  readonly name: string;
  /** Rejects with the code `CHECK_FAILED`. */
  run(): Promise<void>;
}

type OpenDisk = (setup: DiskSetup) => Disk | Promise<Disk>;

/** Rejects if `progress` gives the same twice running, and otherwise settles as `work` does. */
function unlessStuck(work: Promise<void>, timeout: number, progress: () => string): Promise<void> {
  return new Promise((resolve, reject) => {
    let before = progress();
    const watchdog = setInterval(() => {
      const now = progress();
      if (now !== before) before = now;
      else {
        clearInterval(watchdog);
        reject(violation(`no request has settled for ${timeout} ms, so the disk seems to be deadlocked`));
      }
    }, timeout);
    work.then(resolve, reject).finally(() => clearInterval(watchdog));
  });
}

async function runCheck(check: Check, open: OpenDisk, options: DiskCheckOptions): Promise<void> {
  const { seed = 1, requests = 400, depth = 16, timeout = 30_000, contents, reopen, crash, fail } = options;
  const unreliable = new Unreliable(seededRandom(seed), fail);
  const setup: DiskSetup = {
    unreliable: (below) => unreliable.wrap(below),
    unreliableCall: (call) => unreliable.call(call),
    bounceBudget: check.bounceBudget,
  };
  let disk: Disk | undefined;
  const opening = (how: OpenDisk) => async () => {
    disk = await how(setup);
    if (!(disk instanceof Disk)) throw violation(`open must give a Disk, as from new Disk(backend), not ${disk}`);
    return disk;
  };
  async function work(): Promise<void> {
    const opened = await opening(open)();
    try {
      const modelled = await ModelledDisk.of(opened, seededRandom(seed - CHECKS.indexOf(check) * 2 ** 32), contents);
      await check.run({ modelled, unreliable, requests, depth, crash, reopen: reopen && opening(reopen) });
    } catch (error) {
      await Promise.allSettled([disk?.close()]);
      throw error;
    }
    await disk?.close().catch((error) => unreliable.hasFailed || Promise.reject(error));
  }
  try {
    await unlessStuck(work(), timeout, () => JSON.stringify(disk?.counters));
  } catch (cause) {
    throw violation(`"${check.name}" failed with seed ${seed}: ${messageOf(cause)}`, { cause });
  }
}

/**
 * The conformance suite, as one named check each for a test runner. Run them one at a time.
 * Each calls `open` for a fresh disk, overwrites what that holds, and closes it.
 */
export function diskChecks(open: OpenDisk, options: DiskCheckOptions = {}): DiskCheck[] {
  if (typeof open !== "function") throw invalidArgument("diskChecks: it needs a function that opens a fresh Disk");
  checkOptions("diskChecks", options, ["seed", "requests", "depth", "contents", "reopen", "crash", "fail", "timeout"]);
  for (const name of ["crash", "fail"] as const) {
    if (typeof (options[name] ?? open) !== "function") throw invalidArgument(`diskChecks: ${name} must be a function`);
  }
  if (options.crash && !options.reopen) throw invalidArgument("diskChecks: crash needs reopen, to see what is left");
  for (const name of ["requests", "depth", "timeout"] as const) {
    const value = options[name] ?? 1;
    if (Number.isInteger(value) && value >= 1 && value < 2 ** 31) continue;
    throw invalidArgument(`diskChecks: ${name} must be a whole number from 1 to 2^31 - 1, not ${value}`);
  }
  return CHECKS.filter(({ needs }) => !needs || options[needs]).map((check) => ({
    name: check.name,
    run: () => runCheck(check, open, options),
  }));
}

/** Runs the whole conformance suite, and rejects at the first check that fails. */
export async function checkDisk(open: OpenDisk, options: DiskCheckOptions = {}): Promise<void> {
  for (const check of diskChecks(open, options)) await check.run();
}
