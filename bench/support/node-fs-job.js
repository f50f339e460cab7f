// `fs.read` with callbacks, which is Node's fastest way. It prints the IOPS of 4 KiB random reads.
import { constants, fstatSync, openSync, read } from "node:fs";
import { allocateAligned } from "../../dist/guestmem.js";
import { report, settings } from "./timed-job.js";

const { file, direct, depth } = settings;
const fd = openSync(file, direct ? constants.O_DIRECT : constants.O_RDONLY);
const blocks = fstatSync(fd).size / 4096;
let count = 0;

for (let lane = 0; lane < depth; lane++) {
  const buffer = allocateAligned(4096);
  const next = (error) => {
    if (error) throw error;
    count++;
    read(fd, buffer, 0, 4096, Math.floor(Math.random() * blocks) * 4096, next);
  };
  next();
}

report(() => count);
