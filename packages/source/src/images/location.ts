import { realpath, stat } from "node:fs/promises";
import { dirname, isAbsolute, join } from "node:path";
import { type Disk, type FileOptions, openFailure, openFile, toDiskError } from "@guestio/disk";
import { type HttpOptions, httpDisk, parseS3Url, s3Disk } from "@guestio/remote";
import type { Source } from "../parse-source.ts";

/** Where an image is. A backing name leads from a path only to a path, and from a URL only to the same server or bucket. */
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

/** How the files of a remote image are fetched. */
export type Fetching = Pick<HttpOptions, "blockSize">;

const resolvedAs = (name: string) => ({
  place: name,
  folder: name.slice(0, name.lastIndexOf("/") + 1),
  identity: name,
});

function atUrl(url: URL, fetching: Fetching): Location {
  const name = `${url.origin}${url.pathname}`;
  return {
    name,
    open: () => httpDisk(url, fetching),
    follow(backingName) {
      const path = backingName.split(/\/+/).map(encodeURIComponent).join("/");
      // The fragment says how to tell versions apart on this server.
      return atUrl(new URL(`${path}${url.hash}`, url), fetching);
    },
    resolve: async () => resolvedAs(name),
  };
}

function inBucket(bucket: string, key: string, fetching: Fetching): Location {
  const name = `s3://${bucket}/${key}`;
  return {
    name,
    // The key comes from an image, so a bad one is no mistake of the caller's.
    open: () =>
      s3Disk(name, fetching).catch((error) => Promise.reject(toDiskError(error, "it is no key", "DISK_OPEN_FAILED"))),
    follow(backingName) {
      const steps = backingName.startsWith("/") ? [] : key.split("/").slice(0, -1);
      for (const step of backingName.split("/")) {
        if (step === "..") steps.pop();
        else if (step !== "" && step !== ".") steps.push(step);
      }
      return inBucket(bucket, steps.join("/"), fetching);
    },
    resolve: async () => resolvedAs(name),
  };
}

/** Where a source is, if it has a name like a file's. */
export function locationOf(source: Source, fetching: Fetching = {}): Location | undefined {
  if (source.kind === "path") return atPath(source.path);
  if (source.kind === "http") return atUrl(new URL(source.url), fetching);
  if (source.kind !== "s3") return undefined;
  const { bucket, key } = parseS3Url(source.url);
  return inBucket(bucket, key, fetching);
}
