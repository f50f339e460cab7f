import { addon, addonProblem, checked } from "./addon.ts";

interface XtsCalls {
  xtsOpen(key: Uint8Array, encrypts: number, unitSize: number, tweakStep: number): object | undefined;
  xtsTransform(cipher: object, bytes: Uint8Array, firstTweak: number): number;
  xtsTransformOnPool(cipher: object, bytes: Uint8Array, firstTweak: number): Promise<number> | number;
  xtsClose(cipher: object): void;
}

export interface XtsSettings {
  /** The data key followed by the tweak key. */
  readonly key: Uint8Array;
  readonly direction: "encrypt" | "decrypt";
  /** The bytes that share one tweak, a multiple of 16. */
  readonly unitSize: number;
  /** What each unit adds to the tweak. */
  readonly tweakStep: number;
}

/** AES-XTS with one key, in one direction. It transforms whole units in place. */
export interface XtsCipher {
  transform(bytes: Uint8Array, firstTweak: number): void;
  /** The same on another thread. `bytes` must be shared memory. */
  transformOnThread(bytes: Uint8Array, firstTweak: number): Promise<void>;
  /** Wipes its copies of the key. */
  close(): void;
}

/** Undefined without the addon or OpenSSL, and for what OpenSSL refuses: AES-192, and a key with equal halves. */
export function openSslXts({ key, direction, unitSize, tweakStep }: XtsSettings): XtsCipher | undefined {
  if (addonProblem() !== undefined) return undefined;
  const { xtsOpen, xtsTransform, xtsTransformOnPool, xtsClose } = addon<XtsCalls>();
  const cipher = xtsOpen(key, Number(direction === "encrypt"), unitSize, tweakStep);
  if (cipher === undefined) return undefined;
  const action = `OpenSSL cannot ${direction}`;
  return {
    transform(bytes, firstTweak) {
      checked(xtsTransform(cipher, bytes, firstTweak), action);
    },
    async transformOnThread(bytes, firstTweak) {
      checked(await xtsTransformOnPool(cipher, bytes, firstTweak), action);
    },
    close: () => xtsClose(cipher),
  };
}
