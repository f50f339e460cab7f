import { type Completion, Disk, type DiskRequest, follow, forward, Mutex, promiseOf } from "@guestio/disk";

/** Files that a job has finished with for this pass. They are the first to be closed. */
const finished = new WeakSet<Disk>();

export function closeSoon(disk: Disk): void {
  finished.add(disk);
}

interface PooledFile {
  open(): Promise<Disk>;
  readonly handle: Disk;
  disk: Disk | undefined;
  /** Changed since its last flush. */
  isDirty: boolean;
  bouncedBefore: number;
}

/** Keeps at most `limit` of a job's files open, for `openfiles`. A request to a closed one waits while it is opened. */
export class FilePool {
  readonly #limit: number;
  readonly #flushOnClose: boolean;
  /** Oldest first. */
  readonly #open = new Set<PooledFile>();
  readonly #mutex = new Mutex();

  constructor(limit: number, flushOnClose: boolean) {
    this.#limit = limit;
    this.#flushOnClose = flushOnClose;
  }

  /** Gives a disk that stands for the file, whether that is open or not. */
  async add(open: () => Promise<Disk>): Promise<Disk> {
    await using sample = await open();
    const handle = new Disk({
      name: sample.name,
      engine: sample.engine,
      geometry: sample.geometry,
      supports: ["discard"],
      get bytesBounced() {
        return file.bouncedBefore + (file.disk?.counters.bytesBounced ?? 0);
      },
      start: (request, completion) => this.#start(file, request, completion),
      close: () => this.#mutex.run(() => this.#close(file)),
    });
    const file: PooledFile = { open, handle, disk: undefined, isDirty: false, bouncedBefore: 0 };
    return handle;
  }

  #start(file: PooledFile, request: DiskRequest, completion: Completion): void {
    if (request.kind === "flush" && !file.isDirty && file.disk === undefined) completion.resolve();
    else if (file.disk !== undefined) this.#forward(file, file.disk, request, completion);
    else follow(this.#startOnceOpen(file, request), completion);
  }

  #forward(file: PooledFile, disk: Disk, request: DiskRequest, completion: Completion): void {
    if (request.kind !== "read") file.isDirty = request.kind !== "flush";
    forward(disk, request, completion);
  }

  async #startOnceOpen(file: PooledFile, request: DiskRequest): Promise<void> {
    // The request starts within the mutex, before its file can be closed again, but does not end within it.
    const { ended } = await this.#mutex.run(async () => {
      const disk = file.disk ?? (await this.#reopen(file));
      const ended = promiseOf((completion) => this.#forward(file, disk, request, completion));
      ended.catch(() => {});
      return { ended };
    });
    await ended;
  }

  async #reopen(file: PooledFile): Promise<Disk> {
    if (this.#open.size === this.#limit) {
      const open = [...this.#open];
      await this.#close(open.find(({ handle }) => finished.has(handle)) ?? (open[0] as PooledFile));
    }
    file.disk = await file.open();
    this.#open.add(file);
    return file.disk;
  }

  async #close(file: PooledFile): Promise<void> {
    const { disk } = file;
    if (disk === undefined) return;
    file.disk = undefined;
    this.#open.delete(file);
    finished.delete(file.handle);
    // Only closing waits for the writes in flight, so the flush that has to cover them takes another opening.
    await disk.close();
    file.bouncedBefore += disk.counters.bytesBounced;
    if (!this.#flushOnClose || !file.isDirty) return;
    await using again = await file.open();
    await again.flush();
    file.isDirty = false;
  }
}
