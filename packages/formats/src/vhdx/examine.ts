import type { ImageFile } from "../image-file.ts";
import { Header } from "./header.ts";
import { type Metadata, readMetadata } from "./metadata.ts";
import { type Replay, readLog, replayInMemory } from "./replay.ts";

export interface ExaminedVhdx {
  readonly header: Header;
  /** Undefined if the log is empty. */
  readonly replay: Replay | undefined;
  /** The file as it is after the replay. */
  readonly replayed: ImageFile;
  readonly metadata: Metadata;
}

/** Reads an image's headers, log and metadata, and changes nothing. */
export async function examineVhdx(file: ImageFile): Promise<ExaminedVhdx> {
  const header = await Header.read(file);
  const replay = await readLog(file, header);
  const replayed = replay ? replayInMemory(file, replay) : file;
  return { header, replay, replayed, metadata: await readMetadata(replayed, header.log) };
}
