import { readFileSync } from "node:fs";
import { PAGE_SIZE } from "../page.ts";

/**
 * What JavaScript can do to bytes while the kernel has their address.
 * - "fixed": nothing. The buffer is shared, or a WebAssembly heap that grows in place.
 * - "detachable": its owner could transfer or shrink the buffer, which we can notice but not prevent.
 * - "movable": it may be a WebAssembly heap that is copied and freed when it grows.
 */
export type Stability = "fixed" | "detachable" | "movable";

declare const WebAssembly: { Memory: new (limits: { initial: number; maximum: number }) => object } | undefined;

const WASM_PAGE_SIZE = 65536;
const MAX_HEAP_SIZE = 2 ** 32;

let growsInPlace: boolean | undefined;

function addressSpaceInUse(): number {
  return 1024 * Number(/^VmSize:\s*(\d+)/m.exec(readFileSync("/proc/self/status", "latin1"))?.[1]);
}

/**
 * Where V8 checks bounds with guard pages, it reserves over 4 GiB for even the smallest heap, and so none has to move.
 * Elsewhere, as under --disable-wasm-trap-handler, it reserves what it can get. No API tells which it does.
 */
function reservesWholeHeap(): boolean {
  try {
    const before = addressSpaceInUse();
    new (WebAssembly as NonNullable<typeof WebAssembly>).Memory({ initial: 1, maximum: 1 });
    return addressSpaceInUse() - before >= MAX_HEAP_SIZE;
  } catch {
    return false;
  }
}

/** Another thread can map or unmap as much during one trial, so two must agree. */
function heapsGrowInPlace(): boolean {
  if (growsInPlace === undefined) {
    const first = reservesWholeHeap();
    growsInPlace = first === reservesWholeHeap() ? first : reservesWholeHeap();
  }
  return growsInPlace;
}

/** A view does not say whether it is of a heap. Each heap is whole pages, where malloc starts a buffer within one. */
function mayBeHeap(bytes: Uint8Array, hostAddress: number): boolean {
  if (bytes.buffer.byteLength % WASM_PAGE_SIZE !== 0 || typeof WebAssembly === "undefined") return false;
  const isResizable = (bytes.buffer as { resizable?: boolean }).resizable === true;
  return !isResizable && (Number.isNaN(hostAddress) || (hostAddress - bytes.byteOffset) % PAGE_SIZE === 0);
}

/** For bytes that are not shared. `hostAddress` is NaN without the addon. */
export function stabilityOf(bytes: Uint8Array, hostAddress: number, isHeap: boolean): Stability {
  if (!isHeap && !mayBeHeap(bytes, hostAddress)) return "detachable";
  if (!heapsGrowInPlace()) return "movable";
  // A heap that grows detaches its views too, but the bytes stay where the kernel puts them.
  return isHeap || !Number.isNaN(hostAddress) ? "fixed" : "detachable";
}
