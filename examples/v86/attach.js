// Gives a v86 machine a virtio or NVMe disk. v86 has no API for devices, so this reaches into its CPU and its PCI bus.
import { GuestMemory } from "guestio/guestmem";
import { NvmeController } from "guestio/nvme";
import { VirtioBlkDevice, VirtioPci } from "guestio/virtio";

const SLOT = 4 << 3; // Bus 0, device 4, function 0.
const [BARS_START, BARS_END] = [0xfe00_0000, 0xfec0_0000]; // SeaBIOS puts the BARs in here.

const onError = (error) => console.error(error.message);

/** Call one of these once the emulator has loaded, and before it runs. */
export const attachDisk = (emulator, disk) =>
  attachDevice(emulator, (wires) => new VirtioPci(new VirtioBlkDevice(disk, { onError }), { ...wires, onError }));

export function attachNvme(emulator, disks) {
  // Drivers find out what a controller has by trying, so a refusal on the admin queue is no news.
  const options = { serial: "v86", onError: (error) => error.queue !== 0 && onError(error) };
  return attachDevice(emulator, (wires) => new NvmeController(disks, { ...wires, ...options }));
}

/** v86 cannot save the configuration space that we gave it. The device's own state has it. */
export async function saveMachine(emulator) {
  const spaces = emulator.v86.cpu.devices.pci.device_spaces;
  const space = spaces[SLOT];
  spaces[SLOT] = undefined;
  return emulator.save_state().finally(() => {
    spaces[SLOT] = space;
  });
}

function attachDevice(emulator, makeDevice) {
  const { cpu } = emulator.v86;
  const bus = cpu.devices.pci;
  const memory = GuestMemory.wrap(cpu.wasm_memory, { offset: cpu.mem8.byteOffset, length: cpu.mem8.length });
  memory.onWrite((gpa, length) => cpu.jit_dirty_cache(gpa, gpa + length)); // Or the guest would run stale code.

  const setInterrupt = (level) => (level ? bus.raise_irq(SLOT) : bus.lower_irq(SLOT));
  const device = makeDevice({ memory, setInterrupt });

  // v86 reads a configuration space as an array of words, and writes to it through three methods.
  const get = (_, word) => (word === "byteLength" ? 256 : device.readConfig(4 * word, 4));
  bus.device_spaces[SLOT] = new Proxy({}, { get });
  for (const size of [1, 2, 4]) {
    const writeOthers = bus[`pci_write${8 * size}`].bind(bus);
    bus[`pci_write${8 * size}`] = (address, value) =>
      ((address >> 8) & 0xffff) === SLOT
        ? device.writeConfig(address & 0xff, size, value)
        : writeOthers(address, value);
  }

  const read = (size) => (address) => device.read(address >>> 0, size);
  const write = (size) => (address, value) => device.write(address >>> 0, size, value);
  cpu.io.mmap_register(BARS_START, BARS_END - BARS_START, read(1), write(1), read(4), write(4));
  return device;
}
