/** A damaged image can have millions of faults, and the first few say enough. */
const MAX_ERRORS_LISTED = 100;

export interface CheckReport {
  /** The first faults that were found. With any, data may be lost, and writing may lose more. */
  readonly errors: readonly string[];
  readonly errorCount: number;
  /** Clusters that are counted as used but hold nothing. They waste space and do no harm. */
  readonly leakedClusters: number;
  /** Leaks that this check freed. They are not among `leakedClusters`. */
  readonly repairedClusters: number;
}

export class ErrorList {
  readonly errors: string[] = [];
  errorCount = 0;

  add(problem: string): void {
    if (this.errorCount++ < MAX_ERRORS_LISTED) this.errors.push(problem);
  }
}
