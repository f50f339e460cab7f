import { FlowError } from "../errors.ts";

export type StreamName = "stdout" | "stderr";

const MAX_MIB = 64;

/** What a program printed. Past a limit nothing is kept, and reading fails rather than give a part for the whole. */
export class Transcript {
  #chunks: { stream: StreamName; bytes: Buffer }[] = [];
  #length = 0;

  get isComplete(): boolean {
    return this.#length <= MAX_MIB * 2 ** 20;
  }

  add(stream: StreamName, bytes: Buffer): void {
    this.#length += bytes.length;
    if (this.isComplete) this.#chunks.push({ stream, bytes });
    else this.#chunks = [];
  }

  /** One stream, or both in the order of their arrival. */
  text(stream?: StreamName): string {
    if (!this.isComplete) {
      throw new FlowError(
        "FLOW_BAD_VARIABLE",
        `the output is over ${MAX_MIB} MiB and was not kept: write it to a file`,
      );
    }
    const chunks = this.#chunks.filter((chunk) => stream === undefined || chunk.stream === stream);
    return Buffer.concat(chunks.map((chunk) => chunk.bytes)).toString();
  }

  /** `: ` and the last line of standard error, which most often says why a program failed. */
  lastErrorLine(): string {
    const line = this.isComplete ? this.text("stderr").trimEnd().split("\n").at(-1) : undefined;
    // Cutting a long line could leave half of a secret, which no mask would match.
    return line && line.length <= 500 ? `: ${line}` : "";
  }
}
