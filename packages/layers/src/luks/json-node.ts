import type { Disk } from "@guestio/disk";
import { corrupt } from "./volume.ts";

/** A value in the JSON of a LUKS2 header. Whatever is not of the type that is asked for is reported by its path. */
export class JsonNode {
  readonly #disk: Disk;
  readonly #value: unknown;
  readonly #path: string;

  constructor(disk: Disk, value: unknown, path: string) {
    this.#disk = disk;
    this.#value = value;
    this.#path = path;
  }

  get exists(): boolean {
    return this.#value !== undefined;
  }

  at(key: string): JsonNode {
    const members = this.#members();
    return new JsonNode(this.#disk, Object.hasOwn(members, key) ? members[key] : undefined, `${this.#path}.${key}`);
  }

  /** Of an object or a list, which may be absent. */
  entries(): [key: string, node: JsonNode][] {
    return Object.keys(this.#members()).map((key) => [key, this.at(key)]);
  }

  texts(): string[] {
    return this.entries().map(([, node]) => node.text());
  }

  text(): string {
    if (typeof this.#value === "string") return this.#value;
    throw this.#isNot("text");
  }

  /** Numbers that may need 64 bits are written as text. */
  number(least = 0, most = Number.MAX_SAFE_INTEGER): number {
    const value = typeof this.#value === "string" && /^\d+$/.test(this.#value) ? Number(this.#value) : this.#value;
    if (typeof value === "number" && Number.isInteger(value) && value >= least && value <= most) return value;
    throw this.#isNot(`a whole number from ${least} to ${most}`);
  }

  base64(least: number, most: number): Uint8Array {
    const bytes = Buffer.from(this.text(), "base64");
    if (bytes.length >= least && bytes.length <= most) return new Uint8Array(bytes);
    throw this.#isNot(`${least} to ${most} bytes in base64`);
  }

  #members(): Readonly<Record<string, unknown>> {
    if (this.#value === undefined) return {};
    if (typeof this.#value === "object" && this.#value !== null) return this.#value as Record<string, unknown>;
    throw this.#isNot("an object");
  }

  #isNot(expected: string): Error {
    return corrupt(this.#disk, `${JSON.stringify(this.#path.slice(0, 100))} is not ${expected}`);
  }
}
