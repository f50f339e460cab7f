// The vCPU of machine.js, and the two programs that its guest can run.
import { parentPort, workerData } from "node:worker_threads";
import { GuestMemory, PAGE_SIZE } from "guestio/guestmem";
import { FLUSH, openDriver, READ, WRITE } from "./driver.js";
import { ACCESS_DONE, ACCESS_VALUE, INTERRUPT, STOP } from "./machine.js";

const { program, registers, memoryHandle, signals } = workerData;
const memory = GuestMemory.fromHandle(memoryHandle);

function access(exit) {
  Atomics.store(signals, ACCESS_DONE, 0);
  parentPort.postMessage(exit);
  while (Atomics.load(signals, ACCESS_DONE) === 0) Atomics.wait(signals, ACCESS_DONE, 0);
  return signals[ACCESS_VALUE] >>> 0;
}

const print = (text) => parentPort.postMessage({ reason: "console", text });
const bus = {
  read: (offset) => access({ reason: "read", offset }),
  write: (offset, value) => access({ reason: "write", offset, value }),
  waitForInterrupt: () => Atomics.wait(signals, INTERRUPT, 0),
};
const driver = openDriver(memory, bus, registers?.driver);

/** Writes a sector, flushes, and reads it back. */
function hello() {
  const greeting = Buffer.from("hello from sector 1");
  memory.writeAt(0x20000, greeting);
  for (const [type, gpa] of [[WRITE, 0x20000], [FLUSH], [READ, 0x30000]]) {
    driver.send(0, type, type === FLUSH ? 0 : 1, { gpa, length: 512 });
    driver.nextAnswer();
  }
  const echo = Buffer.alloc(greeting.length);
  memory.readAt(0x30000, echo);
  print(echo.toString());
}

/** Keeps eight requests in flight. Each tag writes its block of the disk, reads it into another page, and so on. */
function churn() {
  const DEPTH = 8;
  const steps = registers?.steps ?? new Array(DEPTH).fill(0);
  const pageOf = (tag) => ({ gpa: (256 + ((steps[tag] * DEPTH + tag) % 2048)) * PAGE_SIZE, length: PAGE_SIZE });
  const patternOf = (tag) => Buffer.alloc(PAGE_SIZE, `block ${tag}, round ${Math.floor(steps[tag] / 2)}. `);
  function send(tag) {
    const type = steps[tag] % 2 === 0 ? WRITE : READ;
    if (type === WRITE) memory.writeAt(pageOf(tag).gpa, patternOf(tag));
    driver.send(tag, type, (tag * PAGE_SIZE) / 512, pageOf(tag));
  }
  if (!registers) for (const tag of steps.keys()) send(tag);
  const page = Buffer.alloc(PAGE_SIZE);
  while (Atomics.load(signals, STOP) === 0) {
    const tag = driver.nextAnswer();
    memory.readAt(pageOf(tag).gpa, page);
    if (!page.equals(patternOf(tag))) throw new Error(`block ${tag} is wrong in step ${steps[tag]}`);
    steps[tag]++;
    send(tag);
  }
  print(`${steps.reduce((sum, count) => sum + count)} requests verified`);
  return { steps, driver: driver.save() };
}

parentPort.postMessage({ reason: "halt", registers: { hello, churn }[program]() });
