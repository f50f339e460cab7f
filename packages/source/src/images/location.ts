import { realpath, stat } from "node:fs/promises";
import { dirname, isAbsolute, join } from "node:path";
import { type Disk, type FileOptions, openFailure, openFile } from "@guestio/disk";
import { httpDisk } from "@guestio/remote";

/** Where an image is. A backing name leads from a path only to a path, and from a URL only to the same server. */
export interface Location {
  /** It ends in the extension. */
  readonly name: string;
  open(options: FileOptions): Promise<Disk>;
  /** Where a backing name in this image leads. */
  follow(backingName: string): Location;
  /** Where the image and its folder really are, after links; and what is the same under all of its names. */
  resolve(): Promise<{ readonly place: string; readonly folder: string; readonly identity: string }>;
}

export const atPath = (path: string): Location => ({
  name: path,
  open: (options) => openFile(path, options),
  // Not `join`, which would drop "link/.." without looking where the link leads.
  follow: (name) => atPath(isAbsolute(name) || !path.includes("/") ? name : `${dirname(path)}/${name}`),
  async resolve() {
    try {
      const { dev, ino } = await stat(path, { bigint: true });
      return {
        place: await realpath(path),
        folder: join(await realpath(dirname(path)), "/"),
        identity: `${dev}:${ino}`,
      };
    } catch (error) {
      throw openFailure(path, "open", error);
    }
  },
});

export function atUrl(url: URL): Location {
  const name = `${url.origin}${url.pathname}`;
  return {
    name,
    open: () => httpDisk(url),
    follow(backingName) {
      const path = backingName.split(/\/+/).map(encodeURIComponent).join("/");
      return atUrl(new URL(path, url));
    },
    resolve: async () => ({ place: name, folder: name.slice(0, name.lastIndexOf("/") + 1), identity: name }),
  };
}
