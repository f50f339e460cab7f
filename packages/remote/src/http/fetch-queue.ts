import { Silence } from "./failures.ts";

/** Runs a few fetches at a time. When the server falls silent, those that wait fail with those that run. */
export class FetchQueue {
  #free: number;
  #successes = 0;
  readonly #waiting: { resolve(): void; reject(error: unknown): void }[] = [];

  constructor(width: number) {
    this.#free = width;
  }

  async run<Result>(fetch: () => Promise<Result>): Promise<Result> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve, reject) => this.#waiting.push({ resolve, reject }));
    const successesBefore = this.#successes;
    try {
      const result = await fetch();
      this.#successes++;
      return result;
    } catch (error) {
      // If others got through meanwhile, it is one connection that is stuck and not the server.
      if (error instanceof Silence && this.#successes === successesBefore) {
        for (const { reject } of this.#waiting.splice(0)) reject(error);
      }
      throw error;
    } finally {
      const next = this.#waiting.shift();
      if (next) next.resolve();
      else this.#free++;
    }
  }
}
