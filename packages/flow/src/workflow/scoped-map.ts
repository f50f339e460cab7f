/** Names of one scope over those of the scopes around it. Opening a scope copies nothing. */
export class ScopedMap<T> {
  readonly own: Map<string, T>;
  readonly #outer: ScopedMap<T> | undefined;

  constructor(outer?: ScopedMap<T>, entries: Iterable<readonly [string, T]> = []) {
    this.#outer = outer;
    this.own = new Map(entries);
  }

  get(name: string): T | undefined {
    return this.own.has(name) ? this.own.get(name) : this.#outer?.get(name);
  }

  set(name: string, value: T): void {
    this.own.set(name, value);
  }

  keys(): Iterable<string> {
    return this.flatten().keys();
  }

  flatten(): Map<string, T> {
    const all = this.#outer?.flatten() ?? new Map<string, T>();
    for (const [name, value] of this.own) all.set(name, value);
    return all;
  }
}
