import { once } from "node:events";
import { expect, onTestFinished, test, vi } from "vitest";
import { Transport } from "../src/http/transport.ts";
import { webServer } from "./web-server.ts";

/** Sends a request that is never answered, and cancels it once the server has read all of it or only its headers. */
async function cancelled(method, body, isReadWhole) {
  const stop = new AbortController();
  const { url } = await webServer((request) =>
    isReadWhole ? request.resume().on("end", () => setImmediate(() => stop.abort())) : stop.abort(),
  );
  const transport = new Transport({ ca: undefined, timeout: 3_600_000 });
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  onTestFinished(() => transport.close());
  const ending = transport.send({ method, url: new URL(url), headers: {}, body, signal: stop.signal }).catch(String);
  await once(stop.signal, "abort");
  return { ending };
}

test.each([
  ["has no body", "HEAD", undefined, true],
  ["has not sent all of its body", "PUT", new Uint8Array(2 ** 26), false],
])("a cancelled request that %s ends at once", async (_, method, body, isReadWhole) => {
  const { ending } = await cancelled(method, body, isReadWhole);
  expect(vi.getTimerCount()).toBe(0);
  expect(await ending).toMatch(/was cancelled/);
});

test("a cancelled request whose body is sent waits 3 s for its answer, and no longer", async () => {
  const { ending } = await cancelled("PUT", new Uint8Array(512), true);
  vi.advanceTimersByTime(2999);
  expect(vi.getTimerCount()).toBe(1);
  vi.advanceTimersByTime(1);
  expect(await ending).toMatch(/was cancelled/);
});
