import { openSslXts, type XtsCipher, type XtsSettings } from "@guestio/native";
import { PortableXts } from "./portable-xts.ts";
import { transformOnWorker } from "./workers.ts";

export function portableCipher(given: XtsSettings): XtsCipher {
  // Each task takes the key to its worker, so a copy is kept until the cipher closes.
  const settings = { ...given, key: new Uint8Array(given.key) };
  const xts = new PortableXts(settings);
  return {
    transform: (bytes, firstTweak) => xts.transform(bytes, firstTweak),
    transformOnThread: (bytes, firstTweak) => transformOnWorker({ settings, bytes, firstTweak }),
    close() {
      settings.key.fill(0);
      xts.close();
    },
  };
}

/** The fastest cipher that takes these settings. The caller may wipe the key afterwards. */
export const openCipher = (settings: XtsSettings): XtsCipher => openSslXts(settings) ?? portableCipher(settings);
