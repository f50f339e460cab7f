import { fdatasync, readv, writev } from "node:fs";
import { promisify } from "node:util";
import { type Engine, errnoOf, type Operation } from "./engine.ts";

/** Makes blocking calls on libuv's threads, and needs no addon. */
export class ThreadEngine implements Engine {
  readonly name = "threads";
  readonly dataSync = promisify(fdatasync);

  start(operation: Operation): void {
    const views = operation.pieces.map((piece) => piece.bytes);
    (operation.isWrite ? writev : readv)(operation.fd, views, operation.offset, (error, count) =>
      operation.completed(error ? errnoOf(error) : count),
    );
  }
}
