import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { readFileUpTo } from "@guestio/errors";
import { FlowError } from "../errors.ts";
import { GENERATED } from "./ci-file.ts";

const MAX_BYTES = 16 * 2 ** 20;

/** A file over the limit counts as empty, and so as not generated. Git may have checked the file out with Windows line endings. */
const contentOf = (path: string) =>
  existsSync(path) ? (readFileUpTo(path, MAX_BYTES) ?? "").toString().replaceAll("\r\n", "\n") : undefined;

/** Writes generated files, but none if one would replace a file that was not generated. */
export function writeGenerated(files: Readonly<Record<string, string>>): void {
  const foreign = Object.keys(files).find((path) => contentOf(path)?.startsWith(GENERATED) === false);
  if (foreign !== undefined) {
    throw new FlowError("FLOW_BAD_PIPELINE", `${foreign} exists and was not generated: move it away first`);
  }
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
  }
}

export function checkGenerated(files: Readonly<Record<string, string>>): void {
  const stale = Object.keys(files).filter((path) => contentOf(path) !== files[path]);
  if (stale.length === 0) return;
  throw new FlowError("FLOW_STALE", `out of date: ${stale.join(", ")}; run this command again without --check`);
}
