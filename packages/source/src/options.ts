import { checkEngineName, type EngineName } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import type { ImageFormat } from "./images/formats.ts";

export interface OpenDiskOptions {
  /** Bypass the page cache. It matters only to files and block devices. The default is false. */
  readonly direct?: boolean | undefined;
  /** The default is false. */
  readonly readOnly?: boolean | undefined;
  /** For files and block devices. The default is `io_uring`, or `threads` where that cannot run. */
  readonly engine?: EngineName | undefined;
  /** The default is what the extension says, if the content agrees. */
  readonly format?: ImageFormat | undefined;
  /** The default is 512 for a file, and otherwise the source's own. */
  readonly sectorSize?: number | undefined;
  /** Open a raw file or a Ceph image although it is open elsewhere, as on another thread. The default is false. */
  readonly shared?: boolean | undefined;
  /** Layers to wrap the source in, innermost first, each as `NAME[:KEY=VALUE,...]` or `module:FILE[,KEY=VALUE,...]`. */
  readonly layers?: readonly string[] | undefined;
  /** Follow an image's backing names even out of its folder. The default is false. */
  readonly trustBacking?: boolean | undefined;
}

const FLAGS = ["direct", "readOnly", "shared", "trustBacking"] as const;

export function checkOpenOptions(options: OpenDiskOptions): void {
  checkOptions("openDisk", options, [...FLAGS, "engine", "format", "sectorSize", "layers"]);
  checkEngineName(options.engine);
  for (const flag of FLAGS) {
    const value = options[flag];
    // The text "false" would count as true.
    if (value === undefined || typeof value === "boolean") continue;
    throw invalidArgument(`openDisk: ${flag} must be true or false, not ${JSON.stringify(value)}`);
  }
}
