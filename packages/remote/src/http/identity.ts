import type { IncomingMessage } from "node:http";
import { Refusal, shown } from "./failures.ts";
import type { Validator } from "./settings.ts";
import type { Headers } from "./transport.ts";

type Marks = Partial<Record<"size" | "ETag" | "Last-Modified", string | undefined>>;

/** A cache on the way may turn a strong tag into a weak one, which still names the same version (RFC 9110, 8.8.3.2). */
const opaque = (mark: string | undefined) => mark?.replace(/^W\//, "");

/** What tells one version of an object from another. Each mark is fixed by the first response that has it. */
export class Identity {
  readonly #validator: Validator | undefined;
  readonly #marks: Marks = {};

  /** Without a `validator`, the user has no choice of one. */
  constructor(validator: Validator | undefined) {
    this.#validator = validator;
  }

  get size(): number | undefined {
    return this.#marks.size === undefined ? undefined : Number(this.#marks.size);
  }

  get version(): string | undefined {
    const { size, ETag, "Last-Modified": date } = this.#marks;
    const mark = opaque(ETag) ?? date;
    return mark && `${size} ${mark}`;
  }

  /** The headers with which the server itself refuses another version. A weak tag never matches (RFC 9110, 13.1.1). */
  get conditions(): Headers {
    const { ETag } = this.#marks;
    return ETag?.startsWith('"') ? { "if-match": ETag } : {};
  }

  checkConditions({ statusCode }: IncomingMessage): void {
    if (statusCode === 412 && "if-match" in this.conditions) throw this.#changed("ETag", "it has another ETag");
  }

  /** Refuses a response that is of another version. */
  check({ statusCode, headers }: IncomingMessage, size: number | undefined): void {
    const seen: Marks = { size: size?.toString() };
    // The validators of a 416 are those of its error page.
    if (statusCode !== 416 && this.#validator !== "size") {
      seen["Last-Modified"] = headers["last-modified"] || undefined;
      if (this.#validator !== "last-modified") seen.ETag = headers.etag || undefined;
    }
    const known = this.#marks;
    // The servers behind one name often agree on an object's tag and not on its date.
    for (const mark of ["size", known.ETag && seen.ETag ? "ETag" : "Last-Modified"] as const) {
      const [was, is] = [known[mark], seen[mark]];
      if (was === undefined || is === undefined || opaque(was) === opaque(is)) continue;
      throw this.#changed(mark, `its ${mark} was ${shown(was)} and is ${shown(is)}`);
    }
    for (const mark of ["size", "ETag", "Last-Modified"] as const) known[mark] ??= seen[mark];
  }

  #changed(mark: keyof Marks, how: string): Refusal {
    const weaker = mark === "ETag" ? "last-modified" : "size";
    const remedy = `; if only its servers disagree on that, end the URL with #validator=${weaker}`;
    const hasRemedy = mark !== "size" && this.#validator !== undefined;
    return new Refusal(`the object has changed since it was opened: ${how}${hasRemedy ? remedy : ""}`);
  }
}
