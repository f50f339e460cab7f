// A toy machine: RAM, a virtio-blk device on MMIO, and a vCPU, which is a worker thread that shares the RAM.
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { GuestMemory } from "guestio/guestmem";
import { VirtioBlkDevice, VirtioMmio } from "guestio/virtio";

/** The words that the two threads share. */
export const [INTERRUPT, ACCESS_DONE, ACCESS_VALUE, STOP] = [0, 1, 2, 3];

export class Machine {
  memory = GuestMemory.allocate(16 * 2 ** 20);
  #signals = new Int32Array(new SharedArrayBuffer(16));

  #signal(word, value) {
    Atomics.store(this.#signals, word, value);
    Atomics.notify(this.#signals, word);
  }

  attach(disk) {
    const onError = (error) => console.error(error.message);
    this.device = new VirtioMmio(new VirtioBlkDevice(disk, { onError }), {
      memory: this.memory,
      setInterrupt: (level) => this.#signal(INTERRUPT, Number(level)),
      onError,
    });
  }

  /** Runs one of the programs in vcpu.js, from its start or from `registers`. Gives the registers when it ends. */
  async run(program, registers) {
    const workerData = { program, registers, memoryHandle: this.memory.toHandle(), signals: this.#signals };
    const vcpu = new Worker(new URL("./vcpu.js", import.meta.url), { workerData });
    // These messages are the vCPU's exits. It stands still until its access is done.
    vcpu.on("message", (exit) => {
      if (exit.reason === "console") return console.log(`guest: ${exit.text}`);
      if (exit.reason === "read") this.#signals[ACCESS_VALUE] = this.device.read(exit.offset, 4);
      if (exit.reason === "write") this.device.write(exit.offset, 4, exit.value);
      if (exit.reason === "halt") registers = exit.registers;
      this.#signal(ACCESS_DONE, 1);
    });
    await once(vcpu, "exit");
    return registers;
  }

  /** Asks the vCPU to end, whatever it has in flight. */
  stop() {
    this.#signal(STOP, 1);
  }
}
