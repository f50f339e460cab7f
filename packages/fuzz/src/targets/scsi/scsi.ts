import { ramDisk } from "@guestio/disk";
import type { GuestMemory } from "@guestio/guestmem";
import { ScsiCdrom, ScsiDisk, ScsiTarget } from "@guestio/scsi";
import {
  type BackingKind,
  buildMemory,
  expectBytes,
  expectError,
  expectSame,
  mostly,
  plain,
  upTo,
  violation,
} from "@guestio/testing";
import { type VirtioError, VirtioFeature, VirtioScsiDevice } from "@guestio/virtio";
import fc from "fast-check";
import type { ValueOf } from "../values.ts";
import { BUS_KINDS, Bus } from "../virtio/buses.ts";
import { featuresOf, guestSettings } from "../virtio/guest.ts";
import { blockCommand, planOf } from "./commands.ts";
import { type Framing, framing, GUEST_SIZE, Initiator, WHOLE } from "./initiator.ts";
import { Medium, mediumSettings } from "./medium.ts";
import { wildCommand, wildOf } from "./wild.ts";

const TEST_UNIT_READY = { lun: 0, cdb: new Uint8Array(6) };
/** The task management functions that end a command, each with the unit attention that follows. */
const FUNCTIONS: Record<number, { attention?: string }> = {
  0: {},
  1: {},
  3: {},
  4: { attention: "6/29/07" },
  5: { attention: "6/29/03" },
};

const step = plain({
  action: fc.oneof(
    { arbitrary: blockCommand, weight: 5 },
    { arbitrary: wildCommand, weight: 5 },
    { arbitrary: plain({ kind: fc.constantFrom("reset", "migrate", "grow") }), weight: 1 },
  ),
  framing,
  /** A task management function that overtakes a command on blocks. */
  management: mostly(fc.constant(undefined), fc.nat(8)),
});

const scsiCase = plain({
  settings: guestSettings,
  bus: fc.constantFrom(...BUS_KINDS),
  backing: fc.constantFrom<BackingKind>("aligned", "skewed", "private", "unmapped"),
  medium: mediumSettings,
  steps: upTo(16, step),
});
type Case = ValueOf<typeof scsiCase>;

/** A guest with a disk at LUN 0 and a drive at LUN 1. */
class Machine {
  readonly errors: VirtioError[] = [];
  readonly #case: Case;
  readonly #memory: GuestMemory;
  readonly #medium: Medium;
  readonly #disc = ramDisk(4 * 2048);
  #unit!: ScsiDisk;
  #initiator: Initiator;

  constructor(description: Case, memory: GuestMemory) {
    this.#case = description;
    this.#memory = memory;
    this.#medium = new Medium(description.medium);
    this.#initiator = this.#boot(this.#newBus());
  }

  async onBlocks(command: ValueOf<typeof blockCommand>, cuts: Framing, subtype: number | undefined): Promise<void> {
    const medium = this.#medium;
    const model = medium.bytes.slice();
    const [sent, { outcome, transferred = 0, dataIn = new Uint8Array(), durable = [0, 0] }] = planOf(
      command,
      medium,
      model,
    );
    const effect = FUNCTIONS[subtype ?? -1];
    medium.isFailing = command.fails;
    const answer = await this.#initiator.send(sent, cuts, async (hasEnded) => {
      if (subtype === undefined) return;
      const response = await this.#initiator.manage(subtype, 0);
      if (effect)
        expectSame(`function ${subtype}, and whether its command has ended,`, [response, hasEnded()], [0, true]);
    });
    medium.isFailing = false;
    expectSame(`the result of a ${command.name}`, [answer.outcome, answer.transferred], [outcome, transferred]);
    expectBytes(`the data of a ${command.name}`, answer.dataIn, dataIn);
    expectBytes(`the disk after a ${command.name}`, medium.bytes, model);
    expectBytes("what has to be durable", medium.durable.subarray(...durable), model.subarray(...durable));
    await this.#expectAttention(effect?.attention);
  }

  async wild(wild: ValueOf<typeof wildCommand>, cuts: Framing): Promise<void> {
    const { command, mayChange, limit } = wildOf(wild);
    const before = this.#medium.bytes.slice();
    const { outcome, transferred } = await this.#initiator.send(command, cuts);
    if (/^[34]\//.test(outcome)) throw violation(`a sound disk was blamed, with ${outcome}`);
    if (transferred > limit) throw violation(`${transferred} bytes came back, though ${limit} were allowed`);
    if (outcome !== "good" || !mayChange) expectBytes(`the disk after ${outcome}`, this.#medium.bytes, before);
    expectSame("the writes to the disc", this.#disc.counters.writes, 0);
  }

  async reset(): Promise<void> {
    await this.#expectAttention(undefined);
    this.#initiator.bus.set("status", 0);
    this.#initiator = this.#boot(this.#initiator.bus);
    await this.#expectAttention("6/29/00");
  }

  async migrate(): Promise<void> {
    const { transport } = this.#initiator.bus;
    const { writeCache } = this.#unit;
    await transport.pause();
    const next = this.#newBus();
    next.transport.restore(JSON.parse(JSON.stringify(transport.save())));
    expectSame("the state after a migration", next.transport.save(), transport.save());
    expectSame("the cache after a migration", this.#unit.writeCache, writeCache);
    next.transport.resume();
    this.#initiator.bus = next;
  }

  async grow(): Promise<void> {
    this.#medium.grow();
    await this.#expectAttention("6/2a/09");
  }

  checkCache(): void {
    const { bytes, durable } = this.#medium;
    if (this.#unit.writeCache !== "on") expectBytes("what is durable without a cache", durable, bytes);
  }

  async #expectAttention(attention: string | undefined): Promise<void> {
    for (const expected of attention ? [attention, "good"] : ["good"]) {
      expectSame("the state of the disk", (await this.#initiator.send(TEST_UNIT_READY, WHOLE)).outcome, expected);
    }
  }

  #newBus(): Bus {
    const onError = (error: VirtioError) => this.errors.push(error);
    this.#unit = new ScsiDisk(this.#medium.disk, { serial: "fuzzed" });
    const device = new VirtioScsiDevice(new ScsiTarget([this.#unit, new ScsiCdrom(this.#disc)]), { onError });
    const bus = new Bus(this.#case.bus, device, this.#memory, onError);
    bus.enumerate();
    return bus;
  }

  #boot(bus: Bus): Initiator {
    const { settings } = this.#case;
    return new Initiator(bus, this.#memory, settings.base, featuresOf(settings) & ~VirtioFeature.BLK_FLUSH);
  }
}

export default fc.asyncProperty(scsiCase, async (description) => {
  const { settings, backing, steps } = description;
  const built = buildMemory([{ gpa: settings.base, size: GUEST_SIZE, backing, readOnly: false }]);
  const machine = new Machine(description, built.memory);
  for (const { action, framing, management } of steps) {
    if (action.kind === "blocks") await machine.onBlocks(action, framing, management);
    else if (action.kind === "wild") await machine.wild(action, framing);
    else await machine[action.kind]();
    machine.checkCache();
  }
  for (const error of machine.errors) expectError("the device", error, ["VIRTIO_REQUEST_FAILED"]);
  built.refill(0);
  built.verify();
});
