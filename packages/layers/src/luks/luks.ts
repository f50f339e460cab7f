import { checkFlags, checkLayer, checkNumbers, type Disk, type LayerOptions } from "@guestio/disk";
import { crypt } from "../crypt/crypt.ts";
import { slice } from "../slice.ts";
import { readVolume } from "./header.ts";
import { loadSecrets, type SecretOptions } from "./secret.ts";
import { unlock } from "./unlock.ts";
import { unsupported } from "./volume.ts";

export interface LuksOptions extends LayerOptions, SecretOptions {
  /** Passes discards on, which shows which parts of the disk are in use. The default is false. */
  readonly allowDiscards?: boolean | undefined;
  /** The most memory for requests in flight, in bytes. The default is 32 MiB. */
  readonly bounceBudget?: number | undefined;
  /** The most bytes that deriving a key may take. The default is 1 GiB, the most that cryptsetup chooses by itself. */
  readonly maxMemory?: number | undefined;
  /** The most work for all keyslots together, in units of 2^21 PBKDF2 hashes or 1 GiB of Argon2. The default is 100. */
  readonly maxWork?: number | undefined;
}

/** Shows the data of the LUKS1 or LUKS2 volume in `inner`, whose header it never changes. On failure, `inner` stays open. */
export async function luks(inner: Disk, options: LuksOptions): Promise<Disk> {
  checkLayer("luks", inner, options, [
    "passphraseFile",
    "keyFile",
    "passphrase",
    "allowDiscards",
    "bounceBudget",
    "maxMemory",
    "maxWork",
  ]);
  const { allowDiscards, bounceBudget, keepOpen, maxMemory = 2 ** 30, maxWork = 100 } = options;
  checkFlags("luks", { allowDiscards });
  checkNumbers("luks", "a number above 0", { maxMemory, maxWork });
  const secrets = await loadSecrets(options);
  try {
    const { dataOffset, dataSize, sectorSize, ivOffset, keyslots } = await readVolume(inner);
    if (dataOffset % inner.sectorSize !== 0 || (dataSize ?? 0) % inner.sectorSize !== 0) {
      throw unsupported(inner, `LUKS data at ${dataOffset} that is not whole sectors of ${inner.sectorSize} bytes`);
    }
    const key = await unlock(inner, keyslots, secrets, { maxMemory, maxWork });
    secrets.push(key);
    const data = slice(inner, { start: dataOffset, size: dataSize, keepOpen });
    return crypt(data, { key, sectorSize, ivOffset, allowDiscards, bounceBudget });
  } finally {
    for (const secret of secrets) secret.fill(0);
  }
}
