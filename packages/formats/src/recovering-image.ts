import { type Completion, type DiskRequest, follow, InFlight, promiseOf } from "@guestio/disk";
import type { ImageFile } from "./image-file.ts";

/** All that a format holds in memory about one image. */
export interface LoadedImage {
  /** It may throw instead of rejecting. */
  start(request: DiskRequest, completion: Completion): void;
  /** Told of each change, whether it failed or not, before its caller is. */
  changeEnded?(request: DiskRequest): void;
  close(): Promise<void>;
}

/** Reads an image's metadata. `inFlight` counts the image's requests, and `previous` is the state that went stale. */
export type ImageLoader<Image> = (inFlight: InFlight, previous: Image | undefined) => Promise<Image>;

const isChange = ({ kind }: DiskRequest) => kind !== "read" && kind !== "extents" && kind !== "flush";

/**
 * Keeps a writable image going after its file has gone stale. Nothing in memory can be trusted then, so new requests
 * wait for those in flight, and the image is loaded again as if after a crash. Every format that writes is built on it.
 */
export class RecoveringImage<Image extends LoadedImage> {
  readonly #file: ImageFile;
  readonly #load: ImageLoader<Image>;
  readonly #inFlight: InFlight;
  /** The caller's flush, which also reports the failures of the image's own. */
  readonly #flush: () => Promise<void>;
  #image: Image;
  #reloading: Promise<void> | undefined;

  static async open<Image extends LoadedImage>(file: ImageFile, load: ImageLoader<Image>) {
    const inFlight = new InFlight();
    return new RecoveringImage(file, load, inFlight, await load(inFlight, undefined));
  }

  private constructor(file: ImageFile, load: ImageLoader<Image>, inFlight: InFlight, image: Image) {
    this.#file = file;
    this.#load = load;
    this.#inFlight = inFlight;
    this.#image = image;
    this.#flush = file.flushes.forCaller(() => promiseOf((completion) => this.#start({ kind: "flush" }, completion)));
  }

  get image(): Image {
    return this.#image;
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind === "flush") follow(this.#flush(), completion);
    else this.#start(request, completion);
  }

  /** Runs a task of the format's own as if it were a request: on an image that is not stale, and that stays meanwhile. */
  async run<Result>(task: (image: Image) => Promise<Result>): Promise<Result> {
    if (this.#file.staleness) await this.#reload();
    const leave = this.#inFlight.enter();
    return task(this.#image).finally(leave);
  }

  async close(): Promise<void> {
    if (this.#file.staleness) await this.#reload();
    await this.#image.close();
  }

  #start(request: DiskRequest, completion: Completion): void {
    if (this.#file.staleness) this.#startAfterReload(request, completion, true);
    else this.#attempt(request, completion, true);
  }

  #attempt(request: DiskRequest, completion: Completion, mayRepeat: boolean): void {
    const attempt = new Attempt(this, request, completion, this.#inFlight.enter(), mayRepeat);
    try {
      this.#image.start(request, attempt);
    } catch (error) {
      attempt.reject(error);
    }
  }

  /** A change that went by stale tables may be lost, and one that was refused for them did no wrong. Both run again. */
  ended({ request, completion, mayRepeat }: Attempt, hasFailed: boolean, error: unknown): void {
    const { staleness } = this.#file;
    if (isChange(request)) this.#image.changeEnded?.(request);
    if (staleness && (hasFailed ? error === staleness : isChange(request))) {
      if (mayRepeat) this.#startAfterReload(request, completion, false);
      else completion.reject(staleness);
    } else if (hasFailed) completion.reject(error);
    else completion.resolve();
  }

  #startAfterReload(request: DiskRequest, completion: Completion, mayRepeat: boolean): void {
    this.#reload().then(
      () => this.#attempt(request, completion, mayRepeat),
      (error) => completion.reject(error),
    );
  }

  /** If it fails, the file stays stale and the next request tries again. */
  #reload(): Promise<void> {
    this.#reloading ??= this.#inFlight.settled().then(async () => {
      try {
        this.#file.rereadLength();
        this.#image = await this.#load(this.#inFlight, this.#image);
        this.#file.trust();
      } finally {
        this.#reloading = undefined;
      }
    });
    return this.#reloading;
  }
}

/** One run of a request. */
class Attempt implements Completion {
  readonly request: DiskRequest;
  readonly completion: Completion;
  readonly mayRepeat: boolean;
  readonly #owner: Pick<RecoveringImage<LoadedImage>, "ended">;
  readonly #leave: () => void;

  constructor(
    owner: Pick<RecoveringImage<LoadedImage>, "ended">,
    request: DiskRequest,
    completion: Completion,
    leave: () => void,
    mayRepeat: boolean,
  ) {
    this.#owner = owner;
    this.request = request;
    this.completion = completion;
    this.#leave = leave;
    this.mayRepeat = mayRepeat;
  }

  resolve(): void {
    this.#leave();
    this.#owner.ended(this, false, undefined);
  }

  reject(error: unknown): void {
    this.#leave();
    this.#owner.ended(this, true, error);
  }
}
