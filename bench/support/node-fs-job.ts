// `fs.read` with callbacks, which is Node's fastest way. It prints the IOPS of 4 KiB random reads.
import { constants, fstatSync, openSync, read } from "node:fs";
import { allocateAligned } from "guestio/guestmem";
import { jobSettings, report } from "./timed-job.ts";

export interface NodeFsJob {
  readonly path: string;
  readonly direct: boolean;
  readonly depth: number;
}

const { path, direct, depth } = jobSettings<NodeFsJob>();
const fd = openSync(path, direct ? constants.O_DIRECT : constants.O_RDONLY);
const blocks = fstatSync(fd).size / 4096;
let count = 0;

for (let lane = 0; lane < depth; lane++) {
  const buffer = allocateAligned(4096);
  const next = (error: Error | null) => {
    if (error) throw error;
    count++;
    read(fd, buffer, 0, 4096, Math.floor(Math.random() * blocks) * 4096, next);
  };
  next(null);
}

await report(() => count);
