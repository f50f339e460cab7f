/** The options for a job's logs over time. The first three are the starts of file names. */
export interface LogSettings {
  readonly bandwidthLog?: string;
  readonly iopsLog?: string;
  readonly latencyLog?: string;
  /** Without it, each request has a line. */
  readonly logWindowMs?: number;
  readonly logsMaximum?: boolean;
  readonly logsUnixTime?: boolean;
  readonly sharesLogs?: boolean;
  /**
   * The remaining fields are not options: `planLogs` adds them. As in fio, logs are numbered through the copies of all
   * jobs.
   */
  readonly copiesBefore?: number;
  /** Tells the logs of a comparison's runs apart. */
  readonly logTag?: string;
  readonly keepsTimeline?: boolean;
}

export const writesLogs = ({ bandwidthLog, iopsLog, latencyLog }: LogSettings): boolean =>
  (bandwidthLog ?? iopsLog ?? latencyLog) !== undefined;
