// A subclass's `submit` can pass a request on with `super.submit` and then throw. The backend still has the request,
// so the caller must not hear of the failure yet: it would take its buffers back.
import type { DiskRequest } from "./backend.ts";

interface Submitter {
  submit(request: DiskRequest): Promise<void>;
}

interface PassedOn {
  readonly order: number;
  readonly request: DiskRequest;
  readonly ended: Promise<unknown>;
}

const inBackend = new WeakMap<Submitter, Set<PassedOn>>();
let passedSoFar = 0;

/** Keeps track of a call of `super.submit` until it has ended. */
export function notePassedOn(disk: Submitter, request: DiskRequest, result: Promise<void>): void {
  const all = inBackend.get(disk) ?? new Set();
  const forget = () => all.delete(passed);
  const passed: PassedOn = { order: ++passedSoFar, request, ended: result.then(forget, forget) };
  inBackend.set(disk, all.add(passed));
}

const sharesMemory = (one: DiskRequest, other: DiskRequest) =>
  one === other || ("buffers" in one && "buffers" in other && one.buffers?.memory === other.buffers?.memory);

/** Calls `disk.submit`. A failure waits for what the call passed on: at once, or later with the same memory. */
export async function submitToSubclass(disk: Submitter, request: DiskRequest): Promise<void> {
  const before = passedSoFar;
  let onReturn = Number.POSITIVE_INFINITY;
  try {
    const result = disk.submit(request);
    onReturn = passedSoFar;
    await result;
  } catch (thrown) {
    const isPart = (passed: PassedOn) =>
      passed.order > before && (passed.order <= onReturn || sharesMemory(passed.request, request));
    await Promise.all([...(inBackend.get(disk) ?? [])].filter(isPart).map(({ ended }) => ended));
    throw thrown;
  }
}
