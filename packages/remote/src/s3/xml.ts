// The few fields that are needed of S3's answers. Their elements have no attributes, and never nest in their own kind.
import type { IncomingMessage } from "node:http";
import { Refusal } from "../http/failures.ts";

/** A list of a thousand uploads, which is the longest answer, fits. */
const MAX_DOCUMENT_BYTES = 4 * 2 ** 20;
const ENTITIES = new Map(Object.entries({ amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" }));

export async function readDocument(response: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length > MAX_DOCUMENT_BYTES) throw new Refusal(`the store's answer is longer than ${MAX_DOCUMENT_BYTES} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

/** What stands inside each element of this name. */
export const elementsOf = (document: string, name: string): string[] =>
  document
    .split(`<${name}>`)
    .slice(1)
    .flatMap((rest) => (rest.includes(`</${name}>`) ? rest.split(`</${name}>`, 1) : []));

function decodeEntity(whole: string, name: string): string {
  const code = name.startsWith("#") ? Number(name.replace("#", "0")) : Number.NaN;
  return Number.isInteger(code) && code <= 0x10ffff ? String.fromCodePoint(code) : (ENTITIES.get(name) ?? whole);
}

/** The text of the first element of this name. */
export const textOf = (document: string, name: string): string | undefined =>
  elementsOf(document, name)[0]?.replace(/&(#?\w{1,8});/g, decodeEntity);

export const escaped = (text: string): string => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);
