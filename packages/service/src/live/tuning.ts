import type { Disk } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { type FaultRule, type FaultyDisk, faults, type ThrottleOptions, throttle } from "@guestio/layers";
import { layersWith, parseLayers } from "@guestio/source";
import { Switch } from "./switch.ts";

const MAX_RULES = 1000;

const settingsOf = (layer: string, text: string) => parseLayers([`${layer}:${text}`])[0]?.settings ?? {};

/** Limits and faults that come and go. They lie above the gate, so a request that they hold back delays no snapshot. */
export class Tuning {
  limits: string | undefined;
  rules: string[] = [];
  readonly #inner: Disk;
  readonly #switch: Switch;
  #limited: Disk;
  #faulty: FaultyDisk | undefined;
  /** The disk that `#faulty` lies on, which leads to the present limits. */
  #belowFaults: Switch | undefined;

  constructor(inner: Disk) {
    this.#inner = inner;
    this.#limited = inner;
    this.#switch = new Switch(inner);
  }

  get disk(): Disk {
    return this.#switch.disk;
  }

  throttle(limits: string): void {
    const isOff = limits.trim().toLowerCase() === "off";
    const next = isOff ? this.#inner : throttle(this.#inner, settingsOf("throttle", limits) as ThrottleOptions);
    const replaced = layersWith(this.#limited, "liftLimits");
    this.#limited = next;
    (this.#belowFaults ?? this.#switch).current = next;
    this.limits = isOff ? undefined : limits;
    for (const layer of replaced) layer.liftLimits();
  }

  fault(text: string): void {
    const word = text.trim().toLowerCase();
    if (word === "clear" || word === "release") {
      // A user's layer may count faults and have neither method.
      for (const layer of layersWith(this.disk, "faultCount")) layer[word]?.();
      if (word === "clear") this.rules = [];
      return;
    }
    const { seed, ...rule } = settingsOf("faults", text);
    if (this.rules.length === MAX_RULES) throw invalidArgument(`a disk takes ${MAX_RULES} rules; clear them first`);
    if (this.#faulty && seed !== undefined) throw invalidArgument("only a disk's first rule can have a seed");
    const below = this.#belowFaults ?? new Switch(this.#limited);
    const faulty = this.#faulty ?? faults(below.disk, { seed: seed as number | undefined });
    faulty.inject(rule as unknown as FaultRule);
    [this.#belowFaults, this.#faulty, this.#switch.current] = [below, faulty, faulty];
    this.rules.push(text);
  }
}
