import { codeOf } from "@guestio/errors";
import { discardBlocks, punchHole, seekTo, zeroRange } from "@guestio/native";
import type { ExtentsRequest } from "../../backend.ts";
import { roundDown, roundUp } from "../../geometry.ts";
import type { HostFile } from "./host-file.ts";
import { truncatedError } from "./transfer.ts";

type Method = (fd: number, offset: number, length: number) => Promise<void>;

const NOT_OFFERED = ["ENOTSUP", "ENOSYS", "ENOTTY"];

/** Frees, zeroes and maps a file's space by the kernel's shortcuts, where the file system has them. */
export class FileSpace {
  readonly #file: HostFile;
  readonly #missing = new Set<Method>();

  constructor(file: HostFile) {
    this.#file = file;
  }

  /** Gives false if the range was left unchanged. */
  tryDiscard(offset: number, length: number): Promise<boolean> {
    return this.#attempt(this.#file.isBlockDevice ? discardBlocks : punchHole, offset, length);
  }

  /** False if the zeroes have to be written. */
  async tryZero(offset: number, length: number, keepAllocated: boolean): Promise<boolean> {
    if (!keepAllocated && (await this.#attempt(punchHole, offset, length))) return true;
    return this.#attempt(zeroRange, offset, length);
  }

  /** A sector counts as a hole only if all of it is one. The file is known to have had `certainLength` bytes. */
  async pushRuns({ offset, length, runs }: ExtentsRequest, sectorSize: number, certainLength: number): Promise<void> {
    const { fd } = this.#file.handle;
    const end = offset + length;
    const data = await seekTo(fd, "data", offset);
    // The kernel finds no data beyond a file's end, just as in its last hole.
    if (!Number.isFinite(data) && (await this.#file.handle.stat()).size < Math.min(end, certainLength)) {
      throw truncatedError(certainLength);
    }
    const dataStart = roundDown(Math.min(data, end), sectorSize);
    if (dataStart > offset) runs.push({ length: dataStart - offset, allocated: false, zero: true });
    if (dataStart === end) return;
    // The data may have been discarded between the two calls.
    const hole = Math.max(await seekTo(fd, "hole", data), data + 1);
    runs.push({ length: roundUp(Math.min(hole, end), sectorSize) - dataStart, allocated: true, zero: false });
  }

  async #attempt(method: Method, offset: number, length: number): Promise<boolean> {
    if (this.#missing.has(method)) return false;
    try {
      await method(this.#file.handle.fd, offset, length);
      return true;
    } catch (error) {
      const code = codeOf(error) ?? "";
      if (NOT_OFFERED.includes(code)) this.#missing.add(method);
      // EINVAL and EBUSY concern only this range: its alignment, or a device's cached pages that are in use.
      else if (code !== "EINVAL" && code !== "EBUSY") throw error;
      return false;
    }
  }
}
