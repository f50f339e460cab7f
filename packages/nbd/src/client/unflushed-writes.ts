/** Knows whether a flush really covers every write before it: it cannot, if some went to a server that has gone. */
export class UnflushedWrites<Connection> {
  /** What the latest loss came from. */
  cause = "the connection broke";
  /** The one that the latest write went over. */
  #connection: Connection | undefined;
  #written = 0;
  #flushed = 0;
  #losses = 0;
  #reportedLosses = 0;

  /** Notes a write that `connection` has acknowledged. */
  add(connection: Connection): void {
    this.#moveTo(connection);
    this.#written++;
  }

  /** Notes that a flush which the caller did not ask for has failed. */
  lose(): void {
    this.#losses++;
    this.cause = "a flush failed";
  }

  /** Runs a flush. Gives false if writes may be lost, to every flush that began before the loss was reported. */
  async flush(send: () => Promise<Connection>): Promise<boolean> {
    const [written, reportedLosses] = [this.#written, this.#reportedLosses];
    this.#moveTo(await send());
    this.#flushed = Math.max(this.#flushed, written);
    this.#reportedLosses = this.#losses;
    return this.#losses === reportedLosses;
  }

  #moveTo(connection: Connection): void {
    if (connection === this.#connection) return;
    if (this.#written > this.#flushed) {
      this.#losses++;
      this.cause = "the connection broke";
    }
    this.#flushed = this.#written;
    this.#connection = connection;
  }
}
