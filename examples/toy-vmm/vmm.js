// A toy VMM whose guest writes a sector through virtio over MMIO, and reads it back.
// Run: node examples/toy-vmm/vmm.js [SOURCE]    (it overwrites sector 1 of the source)
import { openDisk } from "guestio/disk";
import { Machine } from "./machine.js";

const disk = await openDisk(process.argv[2] ?? "ram:16M");
const machine = new Machine();
machine.attach(disk);
await machine.run("hello");

await machine.device.pause();
const { bytesWritten, bytesRead } = disk.counters;
console.log(`host: the disk took ${bytesWritten} bytes and gave ${bytesRead}`);
await disk.close();
