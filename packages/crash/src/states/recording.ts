import {
  Disk,
  type ExtentsRequest,
  eachInFlight,
  extentsFrom,
  pushRun,
  type ReadRequest,
  roundUp,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { LogEntry } from "../log/entry.ts";
import { type OpenLog, openLog } from "../log/read-log.ts";
import { includes } from "../log/sorted.ts";
import { Timeline } from "../log/timeline.ts";
import { History, type Piece } from "./history.ts";
import { ENDLESS, endless, scratchCopy } from "./scratch.ts";
import { type CrashState, parseState } from "./state.ts";

export function checkBase(base: Disk): void {
  if (!(base instanceof Disk)) throw invalidArgument(`the base must be a Disk, not ${String(base)}`);
}

/** A base and its log, from which every crash state can be read. Neither is written. */
export class Recording {
  readonly log: OpenLog;
  readonly timeline: Timeline;
  readonly history: History;
  readonly #base: Disk;
  readonly #baseSize: number;
  /** The changes that end beyond the base, furthest first. */
  readonly #growing: readonly LogEntry[];
  #readFailure: { error: unknown } | undefined;

  static async open(base: Disk, path: string): Promise<Recording> {
    checkBase(base);
    const log = await openLog(path);
    if (base.sectorSize <= log.sectorSize) return new Recording(base, log);
    await log.file.close();
    throw invalidArgument(`${path} has sectors of ${log.sectorSize} bytes, and ${base.name} of ${base.sectorSize}`);
  }

  private constructor(base: Disk, log: OpenLog) {
    this.log = log;
    this.timeline = new Timeline(log);
    this.history = new History(this.timeline);
    this.#base = endless(base);
    this.#baseSize = roundUp(base.size, log.file.sectorSize);
    this.#growing = log.entries
      .filter(({ kind, offset, length }) => kind !== "discard" && offset + length > base.size)
      .sort((a, b) => b.offset + b.length - (a.offset + a.length));
  }

  /** As in a file, the disk reaches to the end of the furthest write of which anything survived. */
  sizeOf({ point, lost, torn }: CrashState): number {
    const last = this.#growing.find(({ number }) => number < point && (!includes(lost, number) || torn?.has(number)));
    return last ? last.offset + last.length : this.#baseSize;
  }

  /** A scratch copy of a state. It costs nothing until it is read. */
  openState(state: CrashState, close: () => Promise<void> | void = () => {}): Promise<Disk> {
    const sectorSize = Math.max(this.#base.sectorSize, this.log.file.sectorSize);
    const content = new Disk({
      name: this.#base.name,
      geometry: { size: ENDLESS, sectorSize, readOnly: true },
      supports: ["extents"],
      submit: async (request) => {
        try {
          if (request.kind === "read") await this.#read(state, request);
          if (request.kind === "extents") await this.#extents(state, request);
        } catch (error) {
          this.#readFailure ??= { error };
          throw error;
        }
      },
      close,
    });
    return scratchCopy(content, this.sizeOf(state));
  }

  /** Throws if the base or the log could not be read. A checker would take that for damage from the crash. */
  checkReads(): void {
    if (this.#readFailure) throw this.#readFailure.error;
  }

  /** Where the bytes of a piece are stored. Zeroed and discarded ones are nowhere. */
  locate({ start, change }: Piece): { disk: Disk; offset: number } | undefined {
    if (!change) return { disk: this.#base, offset: start };
    if (change.kind !== "write") return undefined;
    return { disk: this.log.file, offset: (this.log.positions[change.number] as number) + start - change.offset };
  }

  close(): Promise<void> {
    return this.log.file.close();
  }

  #read(state: CrashState, { offset, buffers }: ReadRequest): Promise<void> {
    return eachInFlight(this.history.piecesOf(state, offset, offset + buffers.length), (piece) => {
      const part = buffers.subrange(piece.start - offset, piece.end - piece.start);
      const place = this.locate(piece);
      return place ? place.disk.read(place.offset, part) : part.fillAt(0, 0, part.length);
    });
  }

  async #extents(state: CrashState, request: ExtentsRequest): Promise<void> {
    const pieces = this.history.piecesOf(state, request.offset, request.offset + request.length);
    const { start, end, change }: Piece = pieces.next().value;
    if (!change) return extentsFrom(this.#base, request, end - start);
    pushRun(request, { length: end - start, allocated: change.kind === "write", zero: change.kind !== "write" });
  }
}

/** The disk as a crash left it, such as `"40:17"`. It can be written, but neither `base` nor the log changes. */
export async function openCrashState(base: Disk, log: string, state: string): Promise<Disk> {
  const recording = await Recording.open(base, log);
  try {
    return await recording.openState(parseState(state, recording.timeline), () => recording.close());
  } catch (error) {
    await recording.close();
    throw error;
  }
}
