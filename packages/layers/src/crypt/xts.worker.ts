import type { XtsSettings } from "@guestio/native";
import { PortableXts } from "./portable-xts.ts";

export interface XtsTask {
  readonly settings: XtsSettings;
  /** Shared with the sender. */
  readonly bytes: Uint8Array;
  readonly firstTweak: number;
}

export default function transform({ settings, bytes, firstTweak }: XtsTask): void {
  const xts = new PortableXts(settings);
  settings.key.fill(0);
  xts.transform(bytes, firstTweak);
  xts.close();
}
