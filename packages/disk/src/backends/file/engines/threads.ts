import { fdatasync, read, readv, write, writev } from "node:fs";
import { promisify } from "node:util";
import { type Engine, errnoOf, type Operation } from "./engine.ts";

/** Makes blocking calls on libuv's threads, and needs no addon. */
export class ThreadEngine implements Engine {
  readonly name = "threads";
  readonly dataSync = promisify(fdatasync);

  start(operation: Operation): void {
    const { isWrite, fd, offset, length } = operation;
    const views = operation.pieces.map((piece) => piece.bytes);
    const onDone = (error: Error | null, count: number) => operation.completed(error ? errnoOf(error) : count);
    if (views.length > 1) (isWrite ? writev : readv)(fd, views, offset, onDone);
    else if (isWrite) write(fd, views[0] as Uint8Array, 0, length, offset, onDone);
    else read(fd, views[0] as Uint8Array, 0, length, offset, onDone);
  }
}
