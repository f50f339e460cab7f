import { invalidArgument } from "@guestio/errors";

export interface S3Address {
  readonly bucket: string;
  readonly key: string;
  /** As `s3://BUCKET/KEY`. */
  readonly name: string;
}

const MAX_KEY_BYTES = 1024;

/** The key is taken as it stands, as by AWS's own command: `%`, `?` and `#` have no meaning in it. */
export function parseS3Url(text: string): S3Address {
  const [, bucket = "", key = ""] = /^s3:\/\/([^/]*)\/?(.*)$/is.exec(String(text)) ?? [];
  // A secret key may have a slash in it, so nothing of this text is repeated.
  if (/[:@]/.test(bucket)) {
    throw invalidArgument("an s3:// URL has no credentials or port; use AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL");
  }
  if (!/^[a-z0-9][\w.-]{0,254}$/i.test(bucket) || key === "" || key.endsWith("/")) {
    const withoutQuery = JSON.stringify(String(text).replace(/\?.*/s, ""));
    throw invalidArgument(`an object is named s3://BUCKET/KEY, not ${withoutQuery}`);
  }
  const name = `s3://${bucket}/${key}`;
  // A server or proxy may resolve dots, and so reach another object or bucket.
  if (/(^|\/)\.\.?(\/|$)|[\p{Cc}\p{Cs}]/u.test(key) || Buffer.byteLength(key) > MAX_KEY_BYTES) {
    throw invalidArgument(`${name}: a key has at most ${MAX_KEY_BYTES} bytes, and no ./, ../ or control character`);
  }
  return { bucket, key, name };
}
