import { allParts } from "@guestio/disk";
import { checkOptions, didYouMean, invalidArgument, messageOf } from "@guestio/errors";
import { parseTcpEndpoint } from "./exports/endpoint.ts";
import { planExports } from "./exports/kinds.ts";
import { checkFields } from "./fields.ts";
import { ServedDisk } from "./served-disk.ts";
import { DISK_FIELDS, type DiskSettings } from "./settings.ts";
import type { DiskMetrics } from "./watch/metrics.ts";

export interface ServiceOptions {
  /** The disks to serve from the start, by name. A name has letters, digits and `_.@-`. */
  readonly disks?: Readonly<Record<string, DiskSettings>> | undefined;
  /** The path of a Unix socket for `guestio ctl`, which only its owner can use. The default is none. */
  readonly control?: string | undefined;
  /** Serve Prometheus metrics on `[HOST:]PORT`. The default is not to. */
  readonly metrics?: string | undefined;
  /** A request that takes this long is logged as a stall. The default is 10. */
  readonly stallSeconds?: number | undefined;
  /** Told what the operator should know. The default is silence. */
  readonly log?: ((line: string) => void) | undefined;
}

/** What only the command chooses. */
export interface ServerMode {
  /** Without it, nothing lies between the exports and their disks. */
  readonly isControlled: boolean;
  /** Its one disk was given no name, so messages and metrics have none. */
  readonly isAnonymous?: boolean;
  /** Given a line each second about each disk. */
  readonly printStats?: ((line: string) => void) | undefined;
}

const NAME = /^\w[\w.@-]{0,127}$/;
const DEFAULT_STALL_SECONDS = 10;

function checkName(name: string): void {
  if (NAME.test(name)) return;
  throw invalidArgument(`a disk's name has up to 128 letters, digits and _.@-, unlike ${JSON.stringify(name)}`);
}

function checkServiceOptions(options: ServiceOptions): void {
  checkOptions("startService", options, ["disks", "control", "metrics", "stallSeconds", "log"]);
  const { disks = {}, control, metrics, stallSeconds = DEFAULT_STALL_SECONDS, log = () => {} } = options;
  checkFields<Pick<ServiceOptions, "control" | "metrics">>(
    "startService",
    { control, metrics },
    { control: "path", metrics: "text" },
  );
  if (!(typeof stallSeconds === "number" && stallSeconds > 0)) {
    throw invalidArgument(`stallSeconds must be a number above 0, not ${JSON.stringify(stallSeconds)}`);
  }
  if (typeof log !== "function") throw invalidArgument("startService: log must be a function");
  if (typeof disks !== "object" || disks === null || Array.isArray(disks)) {
    throw invalidArgument("disks must be an object, with each disk's settings under its name");
  }
  for (const [name, settings] of Object.entries(disks)) {
    checkName(name);
    checkFields(`disk ${name}`, settings, DISK_FIELDS, ["source"]);
  }
}

interface Entry {
  readonly served: ServedDisk;
  readonly metrics: DiskMetrics | undefined;
  readonly stats: { close(): void } | undefined;
}

/** The disks of one server. */
export class Server {
  metricsUrl: string | undefined;
  readonly log: (line: string) => void;
  readonly #options: ServiceOptions;
  readonly #mode: ServerMode;
  readonly #entries = new Map<string, Entry>();
  /** The disks that are being opened or closed, whose names are taken. */
  readonly #changing = new Map<string, Promise<unknown>>();
  readonly #listeners: { close(): unknown }[] = [];
  #closed: Promise<void> | undefined;

  private constructor(options: ServiceOptions, mode: ServerMode) {
    this.#options = options;
    this.#mode = mode;
    this.log = options.log ?? (() => {});
  }

  /** Either every disk is served when it resolves, or none is left open. */
  static async start(options: ServiceOptions, mode: ServerMode): Promise<Server> {
    checkServiceOptions(options);
    const disks = Object.entries(options.disks ?? {});
    const metrics = options.metrics === undefined ? undefined : parseTcpEndpoint("--metrics", options.metrics);
    const server = new Server(options, mode);
    const named = (name: string) => (error: unknown) => {
      if (disks.length > 1 && error instanceof Error) error.message = `disk ${name}: ${error.message}`;
      throw error;
    };
    for (const [name, settings] of disks) await (async () => planExports(settings))().catch(named(name));
    try {
      if (metrics) {
        const listener = await (await import("./watch/metrics.ts")).serveMetrics(metrics, () => server.#scrape());
        server.own(listener);
        server.metricsUrl = listener.url;
      }
      for (const [name, settings] of disks) await server.add(name, settings).catch(named(name));
      return server;
    } catch (error) {
      await server.close().catch((failure) => server.log(messageOf(failure)));
      throw error;
    }
  }

  get disks(): ServedDisk[] {
    return [...this.#entries.values()].map(({ served }) => served);
  }

  /** Has `listener` closed with the server. */
  own(listener: { close(): unknown }): void {
    this.#listeners.push(listener);
  }

  /** The disk of that name, or the only one. */
  find(name: string | undefined): ServedDisk {
    const names = [...this.#entries.keys()];
    const found = this.#entries.get(name ?? (names.length === 1 ? (names[0] as string) : ""));
    if (found) return found.served;
    const choices = names.length > 8 ? `${names.slice(0, 8).join(", ")} ...` : names.join(", ");
    if (names.length === 0) throw invalidArgument("the server has no disk");
    if (name === undefined) throw invalidArgument(`say which disk, with --disk: ${choices}`);
    throw invalidArgument(`there is no disk ${JSON.stringify(name)}${didYouMean(name, names) || ` (only ${choices})`}`);
  }

  async add(name: string, settings: DiskSettings): Promise<ServedDisk> {
    checkName(name);
    if (this.#closed) throw invalidArgument("the server is stopping");
    if (this.#entries.has(name) || this.#changing.has(name)) throw invalidArgument(`there is a disk "${name}" already`);
    return this.#change(name, this.#open(name, settings));
  }

  async remove({ name }: ServedDisk): Promise<void> {
    const entry = this.#entries.get(name);
    this.#entries.delete(name);
    entry?.stats?.close();
    if (entry) await this.#change(name, entry.served.close());
  }

  close(): Promise<void> {
    this.#closed ??= this.#shutDown();
    return this.#closed;
  }

  #change<Result>(name: string, change: Promise<Result>): Promise<Result> {
    this.#changing.set(name, change);
    return change.finally(() => this.#changing.delete(name));
  }

  async #open(name: string, settings: DiskSettings): Promise<ServedDisk> {
    const { isControlled, isAnonymous, printStats } = this.#mode;
    const { stallSeconds = DEFAULT_STALL_SECONDS } = this.#options;
    const withName = (print: (line: string) => void) =>
      isAnonymous ? print : (line: string) => print(`${name}: ${line}`);
    const metrics =
      this.#options.metrics === undefined
        ? undefined
        : new (await import("./watch/metrics.ts")).DiskMetrics(isAnonymous ? undefined : name);
    const stats = printStats && (await import("./watch/stats.ts")).printStats(withName(printStats));
    const observers = [metrics, stats].flatMap((watcher) => watcher?.observe ?? []);
    try {
      const context = { log: withName(this.log), isControlled, observers, stallMs: 1000 * stallSeconds };
      const served = await ServedDisk.start(name, settings, context);
      this.#entries.set(name, { served, metrics, stats });
      return served;
    } catch (error) {
      stats?.close();
      throw error;
    }
  }

  #scrape() {
    return [...this.#entries.values()].flatMap(({ served, metrics }) =>
      metrics ? { metrics, status: served.status(), copies: served.controlled?.runningCopy ? 1 : 0 } : [],
    );
  }

  async #shutDown(): Promise<void> {
    const removeAll = () => allParts(this.disks.map((served) => this.remove(served)));
    try {
      // Disks that are still being opened are closed after that.
      await allParts([Promise.allSettled(this.#changing.values()).then(removeAll), removeAll()]);
    } finally {
      for (const listener of this.#listeners) await listener.close();
    }
  }
}
