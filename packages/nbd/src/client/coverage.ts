import { firstAbove } from "@guestio/guestmem";
import { protocolError } from "../errors.ts";

/** Chunks that touch merge into one span, so only a server that shuffles them comes near this. */
const MAX_SPANS = 4096;

/** The bytes of a read that have arrived. */
export class Coverage {
  /** The spans as start, end, start, end ..., ascending. No two touch. */
  readonly #edges: number[] = [];

  /** Returns false if any of the bytes is covered already. */
  add(start: number, end: number): boolean {
    const edges = this.#edges;
    const next = firstAbove(edges, start);
    if (next % 2 === 1 || end > (edges[next] ?? end)) return false;
    const joinsPrevious = next > 0 && edges[next - 1] === start;
    const joinsNext = edges[next] === end;
    if (joinsPrevious && joinsNext) edges.splice(next - 1, 2);
    else if (joinsPrevious) edges[next - 1] = end;
    else if (joinsNext) edges[next] = start;
    else edges.splice(next, 0, start, end);
    if (edges.length <= 2 * MAX_SPANS) return true;
    throw protocolError(`the server scattered a read over more than ${MAX_SPANS} chunks`);
  }
}
