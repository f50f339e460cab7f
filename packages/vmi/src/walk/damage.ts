import { checkOptions } from "@guestio/errors";
import { isDamage, VmiError } from "../errors.ts";

export interface WalkOptions {
  /** Told of each part that the walk must leave out. Without it, a walk gives all that it can reach and then throws. */
  readonly onDamage?: ((error: VmiError) => void) | undefined;
}

export const corrupt = (problem: string) => new VmiError("VMI_CORRUPT", problem);

/** How a walk says that it has left something out. */
export class DamageReport {
  readonly #subject: string;
  readonly #onDamage: WalkOptions["onDamage"];
  #first: VmiError | undefined;

  constructor(subject: string, options: WalkOptions) {
    checkOptions(subject, options, ["onDamage"]);
    this.#subject = subject;
    this.#onDamage = options.onDamage;
  }

  add(cause: VmiError): void {
    const error = new VmiError(cause.code, `${this.#subject} is damaged: ${cause.message}`, { cause });
    if (this.#onDamage) this.#onDamage(error);
    else this.#first ??= error;
  }

  /** What `read` gives, or undefined once its failure is reported. */
  attempt<Value>(read: () => Value): Value | undefined {
    try {
      return read();
    } catch (thrown) {
      if (!isDamage(thrown)) throw thrown;
      this.add(thrown);
      return undefined;
    }
  }

  finish(): void {
    if (this.#first) throw this.#first;
  }
}

/** Runs a walk under the contract of `onDamage`. */
export function* walk<Item>(
  subject: string,
  options: WalkOptions,
  items: (damage: DamageReport) => Iterable<Item>,
): Generator<Item, void> {
  const damage = new DamageReport(subject, options);
  yield* items(damage);
  damage.finish();
}
