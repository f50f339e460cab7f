// Gives a v86 machine a virtio disk. v86 has no API for devices, so this reaches into its CPU and its PCI bus.
import { GuestMemory } from "guestio/guestmem";
import { VirtioBlkDevice, VirtioPci } from "guestio/virtio";

const SLOT = 4 << 3; // Bus 0, device 4, function 0.
const [BARS_START, BARS_END] = [0xfe00_0000, 0xfec0_0000]; // SeaBIOS puts the BARs in here.

/** Call it once the emulator has loaded, and before it runs. */
export function attachDisk(emulator, disk) {
  const { cpu } = emulator.v86;
  const bus = cpu.devices.pci;
  const memory = GuestMemory.wrap(cpu.wasm_memory, { offset: cpu.mem8.byteOffset, length: cpu.mem8.length });
  memory.onWrite((gpa, length) => cpu.jit_dirty_cache(gpa, gpa + length)); // Or the guest would run stale code.

  const onError = (error) => console.error(error.message);
  const setInterrupt = (level) => (level ? bus.raise_irq(SLOT) : bus.lower_irq(SLOT));
  const device = new VirtioPci(new VirtioBlkDevice(disk, { onError }), { memory, setInterrupt, onError });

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
