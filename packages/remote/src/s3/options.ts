import { checkOptions, invalidArgument } from "@guestio/errors";
import { FETCH_OPTIONS, type FetchOptions, fetchSettingsOf } from "../http/settings.ts";

export interface S3Credentials {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string | undefined;
}

/** What is left out comes from AWS's variables and files. */
export interface S3Options extends FetchOptions {
  /** The store's URL. The default is AWS's, for the region. */
  readonly endpoint?: string | URL | undefined;
  /** The default is `us-east-1`. */
  readonly region?: string | undefined;
  /** A profile in AWS's files. Its keys then come before those in the environment. */
  readonly profile?: string | undefined;
  readonly credentials?: S3Credentials | undefined;
}

export function checkS3Options(owner: string, options: S3Options): void {
  checkOptions(owner, options, [...FETCH_OPTIONS, "endpoint", "region", "profile", "credentials"]);
  fetchSettingsOf(owner, options);
  const { credentials } = options;
  if (credentials === undefined) return;
  const parts = [credentials?.accessKeyId, credentials?.secretAccessKey, credentials?.sessionToken ?? "none"];
  if (parts.every((part) => typeof part === "string" && part !== "")) return;
  throw invalidArgument(`${owner}: credentials need accessKeyId and secretAccessKey, and may have a sessionToken`);
}
