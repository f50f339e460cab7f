// Everything that signs or connects is imported when it is first used.
import { toDiskError } from "@guestio/disk";
import type { Download } from "../http/download.ts";
import type { HttpDisk } from "../http/object-disk.ts";
import { parseS3Url } from "./address.ts";
import type { S3Client } from "./client.ts";
import { checkS3Options, type S3Options } from "./options.ts";
import type { Upload, UploadOptions } from "./upload.ts";

async function clientFor(url: string, options: S3Options): Promise<S3Client> {
  const address = parseS3Url(url);
  const { S3Client } = await import("./client.ts");
  return S3Client.for(address, options).catch((error) => {
    throw toDiskError(error, address.name, "DISK_OPEN_FAILED");
  });
}

/** The object `s3://BUCKET/KEY` as a read-only disk. A read fails rather than mix two versions of it. */
export async function s3Disk(url: string, options: S3Options = {}): Promise<HttpDisk> {
  checkS3Options("s3Disk", options);
  const client = await clientFor(url, options);
  const { objectDisk } = await import("../http/object-disk.ts");
  return objectDisk({ name: client.address.name, engine: "s3" }, client, client.settings);
}

export async function s3Download(url: string): Promise<Download> {
  const client = await clientFor(url, {});
  const { download } = await import("../http/download.ts");
  return download(client.address.name, client, client.settings);
}

/** Nothing is sent before the upload's `start`. */
export async function s3Upload(url: string, options: UploadOptions): Promise<Upload> {
  const { Upload } = await import("./upload.ts");
  return new Upload(await clientFor(url, {}), options);
}
