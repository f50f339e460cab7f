import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { expect, onTestFinished, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { acceptFrom, addonProblem, closeDescriptor, connectTo, hasHungUp, listenAt } from "../src/index.ts";

test.skipIf(addonProblem())("a stream socket is closed when its thread is terminated", async () => {
  const path = scratchFile("socket");
  const listener = listenAt(path);
  const near = connectTo(path);
  const far = acceptFrom(listener);
  onTestFinished(() => [listener, far].forEach(closeDescriptor));
  const worker = new Worker(new URL("./stream.worker.ts", import.meta.url), { workerData: near });
  await once(worker, "message");
  closeDescriptor(near);
  expect(hasHungUp(far)).toBe(false);
  await worker.terminate();
  expect(hasHungUp(far)).toBe(true);
});
