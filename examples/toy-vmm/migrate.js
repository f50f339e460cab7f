// Migrates the toy machine to a second process, while its guest writes to the disk and reads it back.
// Run: truncate -s 1M disk.img && node examples/toy-vmm/migrate.js disk.img    (it overwrites the first 32 KiB)
import { fork } from "node:child_process";
import { createHash } from "node:crypto";
import { on, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { openDisk } from "guestio/disk";
import { PAGE_SIZE } from "guestio/guestmem";
import { Machine } from "./machine.js";

const [image, role] = process.argv.slice(2);
const machine = new Machine();
const { memory } = machine;
const everyPage = Array.from({ length: memory.size / PAGE_SIZE }, (_, page) => page);

function bytesOf(page) {
  const bytes = new Uint8Array(PAGE_SIZE);
  memory.readAt(page * PAGE_SIZE, bytes);
  return bytes;
}

const digestOf = (page) => createHash("sha256").update(bytesOf(page)).digest("hex");

async function afterRequests(disk, count) {
  for (const goal = disk.counters.requests + count; disk.counters.requests < goal; ) await sleep(1);
}

async function source() {
  const disk = await openDisk(image);
  machine.attach(disk);
  const running = machine.run("churn");
  const peer = fork(import.meta.filename, [image, "destination"], { serialization: "advanced" });
  const send = (message) => new Promise((sent) => peer.send(message, sent));
  const sendPages = (pages) => send({ pages: pages.map((page) => [page, bytesOf(page)]) });
  await once(peer, "message");

  // The log is open before the first copy, so a page that changes after its copy is in a later round.
  // This guest stores through `GuestMemory`, so it is logged too. A real VMM adds its hypervisor's log.
  const log = memory.trackWrites();
  await sendPages(everyPage);
  for (let round = 0; round < 3; round++) {
    await afterRequests(disk, 200);
    await sendPages(log.take());
  }
  await afterRequests(disk, 200);

  machine.stop();
  const registers = await running;
  await machine.device.pause();
  const last = log.take();
  log.close();
  await sendPages(last);
  await disk.flush();
  await disk.close(); // This frees the image's lock for the destination.
  console.log(`source: ${last.length} pages were left for the pause`);
  await send({ state: JSON.stringify({ registers, device: machine.device.save() }), digests: everyPage.map(digestOf) });
  [process.exitCode] = await once(peer, "exit");
}

async function receive() {
  const messages = on(process, "message");
  process.send("ready");
  for await (const [message] of messages) {
    if (message.state) return message;
    for (const [page, bytes] of message.pages) memory.writeAt(page * PAGE_SIZE, bytes);
  }
}

async function destination() {
  const { state, digests } = await receive();
  const equal = everyPage.filter((page) => digestOf(page) === digests[page]);
  console.log(`destination: ${equal.length} of ${everyPage.length} pages are equal`);

  const { registers, device } = JSON.parse(state);
  const disk = await openDisk(image);
  machine.attach(disk);
  machine.device.restore(device);
  machine.device.resume();
  const running = machine.run("churn", registers);

  await afterRequests(disk, 500);
  machine.stop();
  await running;
  await machine.device.pause();
  await disk.close();
}

await (role === "destination" ? destination() : source());
