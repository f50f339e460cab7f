import { codeOf, messageOf } from "@guestio/errors";
import { ServiceError } from "../errors.ts";
import { Pace } from "./pace.ts";

export type CopyKind = "snapshot" | "backup" | "move";

export interface CopyStatus {
  readonly id: number;
  readonly disk: string;
  readonly kind: CopyKind;
  readonly file: string;
  readonly state: "running" | "done" | "failed" | "cancelled";
  /**
   * `copy` moves all the data, and `incremental` what has changed. With `backing` the file becomes the backing file of
   * the disk, and with `reflink` it shares the disk's blocks. With `native` the disk's store makes the snapshot.
   */
  readonly method: "copy" | "incremental" | "backing" | "reflink" | "native";
  /** Bytes that are dealt with, holes included, of `total`. A move's total grows as the guest writes. */
  readonly done: number;
  readonly total: number;
  /** Bytes of data that were read for it. */
  readonly bytesCopied: number;
  /** The limit in bytes a second, if there is one. */
  readonly rate?: number | undefined;
  readonly seconds: number;
  /** How long the guest's requests were held, not counting the flush. */
  readonly pausedMs: number;
  /** What the user should know. */
  readonly notes: readonly string[];
  readonly error?: { readonly code: string; readonly message: string } | undefined;
}

/** One snapshot, backup or move: its progress, and the means to slow or stop it. */
export class Copy {
  method: CopyStatus["method"] = "copy";
  done = 0;
  total = 0;
  pausedMs = 0;
  readonly notes: string[] = [];
  readonly pace: Pace;
  /** Settles when the copy's target is open and its instant has passed, or it has ended. */
  readonly begun: Promise<void>;
  /** It never rejects. */
  readonly ended: Promise<void>;
  readonly #subject: Pick<CopyStatus, "id" | "disk" | "kind" | "file">;
  readonly #stopper = new AbortController();
  readonly #startMs = performance.now();
  #endMs: number | undefined;
  #failure: { readonly error: unknown } | undefined;
  #begin = () => {};

  /** `guestRequests` counts the guest's requests, which tells whether it is busy. */
  constructor(
    subject: Pick<CopyStatus, "id" | "disk" | "kind" | "file">,
    guestRequests: () => number,
    work: (copy: Copy) => Promise<void>,
  ) {
    this.#subject = subject;
    this.pace = new Pace(this.signal, guestRequests);
    this.begun = new Promise((resolve) => {
      this.#begin = resolve;
    });
    this.ended = this.#run(work);
  }

  get signal(): AbortSignal {
    return this.#stopper.signal;
  }

  get isRunning(): boolean {
    return this.#endMs === undefined;
  }

  begin(): void {
    this.#begin();
  }

  /** The first reason counts. It is too late once the copy has put its result in place. */
  stop(reason: unknown): void {
    this.#stopper.abort(reason);
  }

  cancel(why = "it was cancelled"): Promise<void> {
    this.stop(new ServiceError("SERVICE_CANCELLED", `${this.#subject.file}: ${why}`));
    return this.ended;
  }

  throwIfFailed(): void {
    if (this.#failure) throw this.#failure.error;
  }

  status(): CopyStatus {
    const { method, done, total, pace } = this;
    const failure = this.#failure;
    const error = failure && { code: codeOf(failure.error) ?? "DISK_IO", message: messageOf(failure.error) };
    const outcome = error?.code === "SERVICE_CANCELLED" ? "cancelled" : error ? "failed" : "done";
    return {
      ...this.#subject,
      state: this.isRunning ? "running" : outcome,
      method,
      done,
      total,
      bytesCopied: pace.bytes,
      rate: pace.rate,
      seconds: Math.round((this.#endMs ?? performance.now()) - this.#startMs) / 1000,
      pausedMs: Math.round(this.pausedMs * 10) / 10,
      notes: [...this.notes],
      error,
    };
  }

  async #run(work: (copy: Copy) => Promise<void>): Promise<void> {
    try {
      await work(this);
      this.done = this.total;
    } catch (error) {
      this.#failure = { error: this.signal.aborted ? this.signal.reason : error };
      this.stop(error);
    }
    this.#endMs = performance.now();
    this.#begin();
  }
}
