import type { Value } from "../jobs/value.ts";
import type { LogSettings } from "./settings.ts";

/** The empty name stands for the job's. */
const nameIn = (value: Value) => (value.isEmpty ? "" : value.text());

export const LOG_OPTIONS = {
  write_bw_log: (value) => ({ bandwidthLog: nameIn(value) }),
  write_iops_log: (value) => ({ iopsLog: nameIn(value) }),
  write_lat_log: (value) => ({ latencyLog: nameIn(value) }),
  log_avg_msec: (value) => ({ logWindowMs: value.integer() || undefined }),
  log_max_value: (value) => ({ logsMaximum: value.boolean() }),
  log_unix_epoch: (value) => ({ logsUnixTime: value.boolean() }),
  per_job_logs: (value) => ({ sharesLogs: !value.boolean() }),
} satisfies Record<string, (value: Value) => LogSettings>;
