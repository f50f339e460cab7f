import { didYouMean } from "@guestio/errors";
import { quote } from "./value.ts";

/**
 * Options and flags that fio has. Those that we lack are refused by name, and never taken for a typo or a prefix of a
 * longer name.
 */
export const OTHER_FIO_OPTIONS: readonly string[] = `
  alloc-size allow_mounted_write append-terse atomic aux-path bandwidth-log block_error_percentiles
  blocksize_unaligned bs_is_seq_rand bs_unaligned bwavgtime cgroup cgroup_nodelete cgroup_weight client cmdhelp
  cmdprio cmdprio_bssplit cmdprio_class cmdprio_percentage cpuclock-test crctest daemonize debug dedupe_global
  dedupe_mode dedupe_working_set_percentage enghelp error_dump eta-interval exec_postrun exec_prerun
  experimental_verify fixedbufs force_async gid grace_time gtod_cpu hdfsdirectory hipri hipri_percentage hugepage-size
  idle-prof ignore_error ignore_zone_limits inflate-log iomem iopsavgtime ioscheduler job_max_open_zones latency_run
  lockfile lockmem log_alternate_epoch log_alternate_epoch_clock_id log_compression log_compression_cpus log_entries
  log_hist_coarseness log_hist_msec log_offset log_prio log_store_compressed max-jobs max_open_zones mem
  merge-blktrace-only merge_blktrace_file merge_blktrace_iters merge_blktrace_scalars mss nice nonvectored nowait
  numa_cpu_nodes numa_mem_policy offset_align opendir percentage_random port pre_read prio prioclass profile
  rate_ignore_thinktime read_beyond_wp registerfiles remote-config rw_sequencer server showcmd significant_figures
  softrandommap sqthread_poll sqthread_poll_cpu stats sync_file_range thinktime_blocks_type thinktime_iotime
  thinktime_spin trigger trigger-file trigger-remote trigger-timeout trim_backlog trim_backlog_batch trim_percentage
  trim_verify_zero ttl uid uncached unified_rw_reporting unique_filename unit_base unlink_each_loop userspace_reap
  verify_async verify_async_cpus verify_offset verify_state_load warnings-fatal write_barrier write_hint
  write_hist_log write_iolog zone_reset_frequency zone_reset_threshold zonecapacity zonemode zonerange zonesize
  zoneskip`
  .trim()
  .split(/\s+/);

/** A real option gets no hint, as the nearest name would be another measurement. */
export function unsupported(typed: string, known: readonly string[]): string {
  if (OTHER_FIO_OPTIONS.includes(typed)) return `fio's option ${quote(typed)} is not supported`;
  return `the option ${quote(typed)} is not supported${didYouMean(typed, known)}`;
}
