export const HELP = `
A job, in fio's terms (each --name starts one; options before it are defaults):
  --name=NAME               starts a job
  --filename=SOURCE         a path, ram:SIZE, null:SIZE, an NBD URI, a URL,
                            rbd:POOL/IMAGE, vhost-user:SOCKET or module:FILE
  --rw=PATTERN              read, write, rw, trim, trimwrite, each also as rand...
  --bs=4k                   or --bsrange=4k-64k, or --bssplit=4k/80:64k/20
  --size=1g                 the region; k, m and g are powers of 1024
  --ioengine=NAME           io_uring, threads, adaptive, or one of fio's; a file
                            with none runs on sync, at depth 1
  --iodepth=N, --numjobs=N  requests in flight, and copies of the job
  --direct=1                bypass the page cache
  --runtime=30 --time_based run for a time
  --verify=crc32c           read back and check what was written

More of fio's options, which docs/bench-options.md describes:
  Files      allow_file_create, buffered, create_fsync, create_on_open,
             create_only, create_serialize, directory, fadvise_hint, fallocate,
             file_append, file_service_type, filename_format, filesize,
             fill_device, invalidate, nrfiles, openfiles, overwrite, unlink, uri
  Ceph       busy_poll, clientname, clustername, pool, rbdname
  Offsets    allrandrepeat, blockalign, io_size, kb_base, loops, norandommap,
             number_ios, offset, offset_increment, random_distribution,
             random_generator, randrepeat, randseed, rwmixread, rwmixwrite
  Data       buffer_compress_chunk, buffer_compress_percentage, buffer_pattern,
             dedupe_percentage, iomem_align, refill_buffers, scramble_buffers,
             zero_buffers
  IO         continue_on_error, cpumask, cpus_allowed, cpus_allowed_policy,
             end_fsync, fdatasync, fsync, fsync_on_close, io_submit_mode,
             iodepth_batch_complete_max, iodepth_batch_complete_min,
             iodepth_batch_submit, iodepth_low, serialize_overlap, sync, thread
  Pace       flow, flow_id, flow_sleep, latency_percentile, latency_target,
             latency_window, max_latency, ramp_time, rate, rate_cycle, rate_iops,
             rate_iops_min, rate_min, rate_process, thinktime, thinktime_blocks
  Order      exit_what, exitall, exitall_on_error, new_group, startdelay,
             steadystate, steadystate_check_interval, steadystate_duration,
             steadystate_ramp_time, stonewall, wait_for
  Verifying  do_verify, verify_backlog, verify_backlog_batch, verify_dump,
             verify_fatal, verify_interval, verify_only, verify_pattern,
             verify_state_save
  Figures    clat_percentiles, clocksource, description, disable_bw_measurement,
             disable_clat, disable_lat, disable_slat, disk_util, group_reporting,
             gtod_reduce, lat_percentiles, percentile_list, slat_percentiles

Guest memory and images:
  --guest-layout=LAYOUT     contiguous (default), scattered or unaligned pages
  --guest-memory=SIZE       spread each job's requests over this much memory
  --format=FORMAT           such as raw or qcow2; the default is by the extension
  --layer=NAME[:KEY=VALUE,...]  wrap the source, innermost first

Comparing:
  --disk=SOURCE             run the job on each source in turn; --format, --layer,
                            --ioengine and --direct after it apply to it alone
  --label=NAME              a short name for the --disk before it
  --sweep=OPTION=A,B,...    run at each value; several make a grid
  --rounds=N                how often to run each (default: 5)
  --fresh                   empty thin disks again before each round
  --report=FILE.html        write a page with charts
  --markdown=FILE           write the table for a pull request
  --baseline=EARLIER.json   show the change since an earlier comparison
  --fail-if=10%,p99:25%     end with status 1 if a disk is this much worse than its
                            baseline, or else the first disk, and beyond the noise

Replaying and logging:
  --read_iolog=FILE         replay what --layer=trace:file=FILE or fio recorded
  --replay_no_stall=1       flat out, and not at the recorded times
  --write_bw_log=NAME       log over time; so do write_iops_log and write_lat_log
  Also: log_avg_msec, log_max_value, log_unix_epoch, per_job_logs,
  read_iolog_chunked, replay_align, replay_redirect, replay_scale, replay_skip,
  replay_time_scale

The run:
  --output-format=FORMAT    normal (default), json, json+, csv, markdown or terse
                            (--minimal, with --terse-version=3)
  --output=FILE             write the results there
  --section=NAME            run only this job of a file
  --eta=WHEN                show progress: auto (default), always or never
  --eta-newline=TIME        keep a line of progress this often
  --status-interval=TIME    print the results so far this often
  --parse-only              check the jobs, and run none
  --version                 print the version
  --readonly                refuse jobs that write
  --force                   write even over a file system, partition table or image

Examples:
  guestio bench --name=t --filename=t.img --size=1g --rw=randread --iodepth=32 \\
    --ioengine=io_uring --direct=1 --runtime=5 --time_based
  guestio bench --rw=randread --size=256m --sweep iodepth=1,8,32 \\
    --disk t.img --ioengine=io_uring --disk t.img --ioengine=threads --report t.html`;
