// The parts are one test file, so that they share one cluster.
import "./ceph/disk.ts";
import "./ceph/commands.ts";
import "./ceph/locks.ts";
import "./ceph/outages.ts";
import "./ceph/service.ts";
import "./ceph/guest.ts";
