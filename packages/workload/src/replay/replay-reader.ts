import { roundDown } from "@guestio/disk";
import type { Kind } from "../results/result.ts";
import { IologReader } from "./iolog-reader.ts";
import type { ReplaySettings } from "./settings.ts";

/** The requests of an iolog as a job replays them: without those that it skips, and at the offsets that it asks for. */
export class ReplayReader extends IologReader {
  readonly #skips: readonly Kind[];
  readonly #scale: number;
  readonly #align: number;

  constructor(path: string, { replaySkips = [], replayScale = 1, replayAlign = 1 }: ReplaySettings) {
    super(path);
    this.#skips = replaySkips;
    this.#scale = replayScale;
    this.#align = replayAlign;
  }

  override next(): boolean {
    while (super.next()) {
      if (this.#skips.includes(this.kind)) continue;
      this.offset = roundDown(Math.floor(this.offset / this.#scale), this.#align);
      return true;
    }
    return false;
  }
}
