import { checkChoice } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf } from "@guestio/errors";
import type { Download } from "./download.ts";
import type { HttpDisk } from "./object-disk.ts";
import {
  FETCH_OPTIONS,
  type FetchOptions,
  fetchSettingsOf,
  NO_RANGES,
  VALIDATORS,
  type Validator,
} from "./settings.ts";

export interface HttpOptions extends FetchOptions {
  /** Sent to the URL's own origin, and not to another that it redirects to. */
  readonly headers?: Readonly<Record<string, string>> | undefined;
  /**
   * What must stay the same, besides the size, for the object to count as unchanged. The default is what the URL's
   * `#validator=` says, or else `"etag"`, which goes by the date where there is no tag.
   */
  readonly validator?: Validator | undefined;
}

/** Whether a disk at a URL could not be opened only because its server sends the whole object or nothing. */
export function lacksRanges(error: unknown): boolean {
  return (error as { cause?: { code?: unknown } } | undefined)?.cause?.code === NO_RANGES;
}

function parseUrl(text: string | URL): URL {
  const url = URL.canParse(String(text)) ? new URL(text) : undefined;
  if (url?.protocol === "http:" || url?.protocol === "https:") return url;
  // In a text that is no URL, a password may hold any character.
  const shown = String(text)
    .replace(/\/\/.*@/, "//")
    .replace(/\?.*/, "");
  throw invalidArgument(`"${shown}" is not a valid http or https URL`);
}

/** Without a password, or a query that holds a signature. */
const nameOf = (url: URL) => `${url.origin}${url.pathname}`;

async function checkHeaders(headers: Readonly<Record<string, string>>): Promise<void> {
  const { validateHeaderName, validateHeaderValue } = await import("node:http");
  try {
    for (const [name, value] of Object.entries(headers)) {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    }
  } catch (error) {
    throw invalidArgument(`httpDisk: ${messageOf(error)}`);
  }
}

/** An object on a web server as a read-only disk. A read fails rather than mix two versions of the object. */
export async function httpDisk(address: string | URL, options: HttpOptions = {}): Promise<HttpDisk> {
  const url = parseUrl(address);
  checkOptions("httpDisk", options, [...FETCH_OPTIONS, "headers", "validator"]);
  const { headers = {} } = options;
  const validator = options.validator ?? new URLSearchParams(url.hash.slice(1)).get("validator") ?? "etag";
  checkChoice(nameOf(url), "validator", validator, VALIDATORS);
  const settings = { ...fetchSettingsOf("httpDisk", options), validator: validator as Validator };
  await checkHeaders(headers);
  // Most programs never need to load TLS.
  const [{ objectDisk }, { WebRoute }] = await Promise.all([import("./object-disk.ts"), import("./route.ts")]);
  return objectDisk({ name: nameOf(url), engine: "http" }, new WebRoute(url, headers, settings), settings);
}

export async function httpDownload(url: URL): Promise<Download> {
  const settings = fetchSettingsOf("download", {});
  const [{ download }, { WebRoute }] = await Promise.all([import("./download.ts"), import("./route.ts")]);
  return download(nameOf(url), new WebRoute(url, {}, settings), settings);
}
