// A real kernel lets go of a ring too quickly to show what waits for that, so here a stand-in decides when.
import { closeSync, openSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { UringEngine } from "../../../src/backends/file/engines/uring.ts";
import { fileWith } from "./support.ts";

test("what the kernel holds of a failed ring waits until it is freed, and the rest goes on", async () => {
  const fd = openSync(fileWith(Buffer.alloc(4096, 1)), "r");
  onTestFinished(() => closeSync(fd));
  let free;
  const freed = new Promise((resolve) => {
    free = resolve;
  });
  const watch = () => ({ keepAlive() {}, close() {} });
  const idle = { watch, cancelWakeUp() {}, capacity: 4, hasVectorRoom: true, unsubmitted: 0, reap: () => 0 };
  const abandon = () => ({ unseen: new Set([2]), freed });
  const engine = new UringEngine({ ...idle, failure: -5, queueTransfer() {}, queueDataSync() {}, abandon });
  const ended = [];
  const read = (offset) =>
    new Promise((completed) => {
      const pieces = [{ hostAddress: Number.NaN, length: 512, bytes: new Uint8Array(512) }];
      engine.start({ isWrite: false, fd, offset, length: 512, pieces, completed });
    }).then((count) => ended.push(`${count} at ${offset}`));

  const held = [read(0), engine.dataSync(fd).catch(({ code }) => ended.push(code))];
  await read(2048);
  expect(ended).toEqual(["512 at 2048"]);
  free();
  await Promise.all(held);
  expect(ended).toEqual(["512 at 2048", "EIO", "512 at 0"]);
});
