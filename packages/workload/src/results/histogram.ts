import { invalidArgument } from "@guestio/errors";

// Each power of two is cut into 64 bins, exactly as fio cuts it, so that the two tools' bins can be compared.
const STEP_BITS = 6;
const STEPS = 2 ** STEP_BITS;
/** The last bin ends at 2^46 ns, 19 hours, and also takes whatever is longer. */
const BINS = (46 - STEP_BITS + 1) * STEPS;

function binOf(nanoseconds: number): number {
  if (nanoseconds < 2 * STEPS) return nanoseconds | 0;
  if (nanoseconds < 2 ** 32) {
    const shift = 31 - STEP_BITS - Math.clz32(nanoseconds);
    return shift * STEPS + (nanoseconds >>> shift);
  }
  return Math.min(BINS - 1, 16 * STEPS + binOf(Math.min(nanoseconds, 2 ** 47) / 2 ** 16));
}

function middleOf(bin: number): number {
  if (bin < 2 * STEPS) return bin;
  return (STEPS + (bin % STEPS) + 0.5) * 2 ** (Math.floor(bin / STEPS) - 1);
}

/** A histogram as plain data, which can cross to another thread. */
export interface PackedHistogram {
  readonly counts: Float64Array;
  readonly count: number;
  readonly sum: number;
  readonly sumOfSquares: number;
  readonly min: number;
  readonly max: number;
}

const NO_COUNTS = new Float64Array(0);

/** Latencies in nanoseconds, in bounded space. Percentiles are within 0.8%; with no samples, every figure is 0. */
export class LatencyHistogram {
  /** It reaches only a little past the longest latency, as a run may keep thousands of histograms. */
  #counts = NO_COUNTS;
  #count = 0;
  #sum = 0;
  #sumOfSquares = 0;
  #min = Number.POSITIVE_INFINITY;
  #max = 0;

  record(nanoseconds: number): void {
    if (!(nanoseconds >= 0)) throw invalidArgument(`a latency must be 0 or more nanoseconds, not ${nanoseconds}`);
    const bin = binOf(nanoseconds);
    if (bin >= this.#counts.length) this.#makeRoomFor(bin);
    (this.#counts[bin] as number)++;
    this.#count++;
    this.#sum += nanoseconds;
    this.#sumOfSquares += nanoseconds * nanoseconds;
    if (nanoseconds < this.#min) this.#min = nanoseconds;
    if (nanoseconds > this.#max) this.#max = nanoseconds;
  }

  get count(): number {
    return this.#count;
  }

  get min(): number {
    return this.#count === 0 ? 0 : this.#min;
  }

  get max(): number {
    return this.#max;
  }

  get mean(): number {
    return this.#count === 0 ? 0 : this.#sum / this.#count;
  }

  get standardDeviation(): number {
    if (this.#count < 2) return 0;
    return Math.sqrt(Math.max(0, this.#sumOfSquares - this.#sum * this.mean) / (this.#count - 1));
  }

  /** The latency that `percent` (0 to 100) of the samples do not exceed. */
  percentile(percent: number): number {
    if (!(percent >= 0 && percent <= 100)) throw invalidArgument(`a percentile must be from 0 to 100, not ${percent}`);
    let wanted = (percent * this.#count) / 100;
    for (const [middle, count] of this.bins()) {
      wanted -= count;
      if (wanted <= 0) return Math.min(this.#max, Math.max(this.#min, middle));
    }
    return this.#max;
  }

  /** The middle and the count of each bin that has samples, shortest first. */
  *bins(): Generator<[nanoseconds: number, count: number]> {
    for (let bin = 0; bin < this.#counts.length; bin++) {
      const count = this.#counts[bin] as number;
      if (count > 0) yield [middleOf(bin), count];
    }
  }

  /** Adds the samples of another histogram. */
  add(other: LatencyHistogram | PackedHistogram): this {
    const { counts, count, sum, sumOfSquares, min, max } =
      other instanceof LatencyHistogram ? other.#packedWith(other.#counts) : other;
    const last = counts.findLastIndex((inBin) => inBin > 0);
    if (last >= this.#counts.length) this.#makeRoomFor(last);
    for (let bin = 0; bin <= last; bin++) (this.#counts[bin] as number) += counts[bin] as number;
    this.#count += count;
    this.#sum += sum;
    this.#sumOfSquares += sumOfSquares;
    this.#min = Math.min(this.#min, min);
    this.#max = Math.max(this.#max, max);
    return this;
  }

  pack(): PackedHistogram {
    const counts = new Float64Array(BINS);
    counts.set(this.#counts);
    return this.#packedWith(counts);
  }

  #makeRoomFor(bin: number): void {
    const counts = new Float64Array(Math.min(BINS, bin + 2 * STEPS));
    counts.set(this.#counts);
    this.#counts = counts;
  }

  #packedWith(counts: Float64Array): PackedHistogram {
    return {
      counts,
      count: this.#count,
      sum: this.#sum,
      sumOfSquares: this.#sumOfSquares,
      min: this.#min,
      max: this.#max,
    };
  }
}
