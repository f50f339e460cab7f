export const HELP = `
A job, in fio's terms (each --name starts one; options before it are defaults):
  --name=NAME               starts a job
  --filename=SOURCE         a path, ram:SIZE, null:SIZE, an NBD URI, a URL,
                            vhost-user:SOCKET or module:FILE
  --rw=PATTERN              read, write, rw, trim, trimwrite, each also as rand...
  --bs=4k                   or --bsrange=4k-64k, or --bssplit=4k/80:64k/20
  --size=1g                 the region; k, m and g are powers of 1024
  --ioengine=NAME           io_uring, threads, adaptive, or one of fio's; a file
                            with none runs on sync, at depth 1
  --iodepth=N, --numjobs=N  requests in flight, and copies of the job
  --direct=1                bypass the page cache
  --runtime=30 --time_based run for a time
  --verify=crc32c           read back and check what was written
  Also: blockalign, buffered, clocksource, description, directory, do_verify,
  end_fsync, fdatasync, fsync, group_reporting, gtod_reduce, invalidate, io_size,
  iodepth_batch_complete_max, iodepth_batch_submit, iomem_align, kb_base, loops,
  norandommap, offset, offset_increment, ramp_time, random_distribution,
  randrepeat, randseed, rate_iops, rwmixread, rwmixwrite, stonewall, thread, uri

Guest memory and images:
  --guest-layout=LAYOUT     contiguous (default), scattered or unaligned pages
  --guest-memory=SIZE       spread each job's requests over this much memory
  --format=FORMAT           such as raw or qcow2; the default is by the extension
  --layer=NAME[:KEY=VALUE,...]  wrap the source, innermost first

Comparing:
  --disk=SOURCE             run the job on each source in turn; --format, --layer,
                            --ioengine and --direct after it apply to it alone
  --sweep=OPTION=A,B,...    run at each value; several make a grid
  --rounds=N                how often to run each (default: 5)
  --report=FILE.html        write a page with charts

The run:
  --output-format=FORMAT    normal (default), json, json+, csv or terse (--minimal)
  --output=FILE             write the results there
  --section=NAME            run only this job of a file
  --eta=WHEN                show progress: auto (default), always or never
  --eta-newline=TIME        keep a line of progress this often
  --readonly                refuse jobs that write
  --force                   write even over a file system, partition table or image

Examples:
  guestio bench --name=t --filename=t.img --size=1g --rw=randread --iodepth=32 \\
    --ioengine=io_uring --direct=1 --runtime=5 --time_based
  guestio bench --rw=randread --size=256m --sweep iodepth=1,8,32 \\
    --disk t.img --ioengine=io_uring --disk t.img --ioengine=threads --report t.html`;
