import { Xts, type XtsRun } from "./xts.ts";

export interface XtsTask {
  readonly key: Uint8Array;
  /** Shared with the sender. */
  readonly bytes: Uint8Array;
  readonly run: XtsRun;
}

export default function transform({ key, bytes, run }: XtsTask): void {
  new Xts(key).transform(bytes, run);
  key.fill(0);
}
