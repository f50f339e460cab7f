import { messageOf } from "@guestio/errors";
import type { Codec } from "./codec.ts";
import type { Place } from "./place.ts";
import type { Member } from "./placement.ts";

export type Values = Record<string, unknown>;

/** The decoder, encoder and views of one struct. */
export interface Accessors {
  readonly get: Codec<Values>["get"];
  readonly set: (data: DataView, offset: number, value: Values) => void;
  readonly live: (place: Place) => Values;
}

/** Accessors that loop over the members. They work everywhere, and the generated ones must behave the same. */
export function interpret(members: readonly Member[]): Accessors {
  class View {
    readonly #place: Place;

    constructor(place: Place) {
      this.#place = place;
    }

    static {
      for (const { property, offset, transfer, label } of members) {
        Object.defineProperty(View.prototype, property, {
          get(this: View) {
            return transfer.peek(this.#place.plus(offset), label);
          },
          set(this: View, value: unknown) {
            transfer.poke(this.#place.plus(offset), value, label);
          },
        });
      }
    }
  }
  makePrintable(View.prototype, members);

  return {
    get(data, start, _label, origin) {
      const value: Values = {};
      for (const { property, offset, transfer, label } of members) {
        value[property] = transfer.codec.get(data, start + offset, label, origin);
      }
      return value;
    },
    set(data, start, value) {
      for (const { property, offset, transfer, label } of members) {
        transfer.codec.set(data, start + offset, value[property], label);
      }
    },
    live: (place) => new View(place) as object as Values,
  };
}

/** Makes `console.log` show a view's fields, which as getters of its class it would pass over. */
export function makePrintable(prototype: object, members: readonly Member[]): void {
  Object.defineProperty(prototype, Symbol.for("nodejs.util.inspect.custom"), {
    value(this: Values) {
      const shown = (property: string) => {
        try {
          return this[property];
        } catch (error) {
          return `<${messageOf(error)}>`;
        }
      };
      return Object.fromEntries(members.map(({ property }) => [property, shown(property)]));
    },
  });
}
