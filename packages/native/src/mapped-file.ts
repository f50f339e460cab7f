import { addon, checked } from "./addon.ts";
import type { IoVector } from "./ring.ts";

interface MappingCalls {
  mappingOpen(fd: number, length: number): number;
  mappingRead(mapping: number, offset: number, address: number, length: number): number;
  mappingClose(mapping: number): void;
}

/** A read-only mapping of a file's first `length` bytes. JavaScript gets no view of it, so no fault can reach V8. */
export class MappedFile {
  readonly #read = addon<MappingCalls>().mappingRead;
  #mapping: number | undefined;

  constructor(fd: number, length: number) {
    this.#mapping = checked(addon<MappingCalls>().mappingOpen(fd, length), "mmap");
  }

  /** Gives false if a page faulted, or if the file has been cut short before the mapping's last page. */
  read(offset: number, { hostAddress, length }: IoVector): boolean {
    return this.#mapping !== undefined && this.#read(this.#mapping, offset, hostAddress, length) === 1;
  }

  close(): void {
    if (this.#mapping !== undefined) addon<MappingCalls>().mappingClose(this.#mapping);
    this.#mapping = undefined;
  }
}
