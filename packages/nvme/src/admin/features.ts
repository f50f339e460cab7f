// Sections 5.13 and 5.21.
import { hex, type StateReader } from "@guestio/errors";
import type { Command } from "../command.ts";
import { invalidField, refusal } from "../errors.ts";
import { Temperature } from "../health.ts";
import { ALL_NAMESPACES, Status } from "../protocol.ts";
import type { Subsystem } from "../subsystem.ts";

/** Section 5.21.1. */
export const FeatureId = {
  arbitration: 0x01,
  powerManagement: 0x02,
  temperatureThreshold: 0x04,
  errorRecovery: 0x05,
  writeCache: 0x06,
  queueCount: 0x07,
  interruptCoalescing: 0x08,
  vectorConfiguration: 0x09,
  writeAtomicity: 0x0a,
  eventConfiguration: 0x0b,
} as const;

/** Section 5.21.1.11: the events that a driver can ask for. */
export const EventBit = { temperature: 1 << 1, namespaceChanged: 1 << 8 } as const;

/** Section 5.13. */
const Select = { current: 0, default: 1, saved: 2, capabilities: 3 } as const;
const Capability = { perNamespace: 2, changeable: 4 } as const;
const SAVE = 2 ** 31;
const ALL_SENSORS = 0xf;

interface Feature {
  /** Its values after a reset: one, or one for each namespace, vector or kind of threshold. */
  readonly defaults: readonly number[];
  /** The bits of dword 11 that are stored. */
  readonly stored: number;
  /** The bits of dword 11 that ask for something that this controller lacks. */
  readonly refused?: number;
}

const repeat = (count: number, valueAt: (index: number) => number) =>
  Array.from({ length: count }, (_, index) => valueAt(index));

function featuresOf({ namespaces, queues, vectors }: Subsystem): ReadonlyMap<number, Feature> {
  return new Map<number, Feature>([
    // Section 5.21.1.1: a burst of 7 has no limit.
    [FeatureId.arbitration, { defaults: [7], stored: 0xffff_ff07 }],
    // Section 5.21.1.2: there is only power state 0.
    [FeatureId.powerManagement, { defaults: [0], stored: 0xe0, refused: 0x1f }],
    // Section 5.21.1.4: the upper threshold, and the lower.
    [FeatureId.temperatureThreshold, { defaults: [Temperature.warning, 0], stored: 0xffff }],
    // Section 5.21.1.5: reading a deallocated block cannot be made an error.
    [FeatureId.errorRecovery, { defaults: repeat(namespaces.length, () => 0), stored: 0xffff, refused: 0x1_0000 }],
    [FeatureId.writeCache, { defaults: [1], stored: 1 }],
    // Section 5.21.1.7: a driver is given all the queues, however many it asks for.
    [FeatureId.queueCount, { defaults: [(queues - 1) * 0x1_0001], stored: 0 }],
    [FeatureId.interruptCoalescing, { defaults: [0], stored: 0xffff }],
    [FeatureId.vectorConfiguration, { defaults: repeat(vectors, (vector) => vector), stored: 0x1_0000 }],
    [FeatureId.writeAtomicity, { defaults: [0], stored: 1 }],
    [FeatureId.eventConfiguration, { defaults: [0], stored: 0xff | EventBit.namespaceChanged }],
  ]);
}

const merged = (value: number, written: number, { stored }: Feature) => ((value & ~stored) | (written & stored)) >>> 0;

/** The values of the features. None can be saved, so a reset brings back the defaults. */
export class Features {
  readonly #subsystem: Subsystem;
  readonly #features: ReadonlyMap<number, Feature>;
  readonly #values: Map<number, number[]>;
  /** Every write reads this one. */
  readonly #writeCache: number[];

  constructor(subsystem: Subsystem) {
    this.#subsystem = subsystem;
    this.#features = featuresOf(subsystem);
    this.#values = new Map([...this.#features].map(([id, { defaults }]) => [id, [...defaults]]));
    this.#writeCache = this.#valuesOf(FeatureId.writeCache);
  }

  /** Section 5.21.1.6. */
  get cachesWrites(): boolean {
    return this.#writeCache[0] === 1;
  }

  set cachesWrites(isOn: boolean) {
    this.#writeCache[0] = Number(isOn);
  }

  /** Section 5.21.1.4: a temperature at a threshold has crossed it. */
  get hasTemperatureWarning(): boolean {
    const [upper, lower] = this.#valuesOf(FeatureId.temperatureThreshold) as [number, number];
    return Temperature.now >= upper || Temperature.now <= lower;
  }

  wantsEvent(bit: number): boolean {
    return ((this.#valuesOf(FeatureId.eventConfiguration)[0] as number) & bit) !== 0;
  }

  get(command: Command): number {
    const { id, feature } = this.#featureOf(command);
    const select = (command.dword(10) >>> 8) & 7;
    if (select > Select.capabilities) throw invalidField(`a feature has no value of kind ${select}`);
    if (select === Select.capabilities) {
      return Capability.changeable | (id === FeatureId.errorRecovery ? Capability.perNamespace : 0);
    }
    const values = select === Select.current ? this.#valuesOf(id) : feature.defaults;
    return values[this.#indexOf(id, command, false)] as number;
  }

  /** Gives dword 0 of the completion. */
  set(command: Command): number {
    const { id, feature } = this.#featureOf(command);
    const { namespaceId } = command;
    const written = command.dword(11);
    if (command.dword(10) >= SAVE) throw refusal(Status.featureNotSaveable, `feature ${hex(id)} cannot be saved`);
    if (written & (feature.refused ?? 0)) throw invalidField(`feature ${hex(id)} cannot be ${hex(written)}`);
    const isPerNamespace = id === FeatureId.errorRecovery;
    // Section 7.8.
    if (!isPerNamespace && namespaceId !== 0 && namespaceId !== ALL_NAMESPACES) {
      this.#subsystem.namespace(namespaceId);
      throw refusal(Status.featureNotPerNamespace, `feature ${hex(id)} belongs to the whole controller`);
    }
    const values = this.#valuesOf(id);
    const isForAll = isPerNamespace && namespaceId === ALL_NAMESPACES;
    for (const index of isForAll ? values.keys() : [this.#indexOf(id, command, true)]) {
      values[index] = merged(values[index] as number, written, feature);
    }
    return id === FeatureId.queueCount ? (values[0] as number) : 0;
  }

  save(): object {
    return Object.fromEntries([...this.#values].map(([id, values]) => [hex(id), [...values]]));
  }

  restore(saved: StateReader): void {
    for (const [id, feature] of this.#features) {
      const values = this.#valuesOf(id);
      saved.list(hex(id), values.length, values.length, (list, index) => {
        const value = merged(values[index] as number, list.integer(index, 0xffff_ffff), feature);
        list.expect(index, value);
        values[index] = value;
      });
    }
  }

  #valuesOf(id: number): number[] {
    return this.#values.get(id) as number[];
  }

  #featureOf(command: Command): { id: number; feature: Feature } {
    const id = command.dword(10) & 0xff;
    const feature = this.#features.get(id);
    if (!feature) throw invalidField(`feature ${hex(id)} is not supported`);
    return { id, feature };
  }

  /** Which of a feature's values the command means. */
  #indexOf(id: number, command: Command, isSet: boolean): number {
    const selector = command.dword(11);
    if (id === FeatureId.errorRecovery) return this.#subsystem.namespace(command.namespaceId).id - 1;
    if (id === FeatureId.vectorConfiguration) {
      // Section 5.21.1.9.
      const vector = selector & 0xffff;
      if (vector >= this.#subsystem.vectors) throw invalidField(`there is no vector ${vector}`);
      return vector;
    }
    if (id !== FeatureId.temperatureThreshold) return 0;
    // Section 5.21.1.4: there is only the composite temperature, which is sensor 0.
    const [sensor, kind] = [(selector >>> 16) & 0xf, (selector >>> 20) & 3];
    if (kind <= 1 && (sensor === 0 || (isSet && sensor === ALL_SENSORS))) return kind;
    throw invalidField(`sensor ${sensor} has no threshold of kind ${kind}`);
  }
}
