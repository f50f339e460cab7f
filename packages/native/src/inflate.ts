import { addon, addonProblem, checked } from "./addon.ts";

interface InflateCalls {
  inflateOnPool?(input: Uint8Array, output: Uint8Array): Promise<number> | number;
}

const EINVAL = -22;

export const canInflate = (): boolean => addonProblem() === undefined && "inflateOnPool" in addon<InflateCalls>();

/** Inflates raw deflate data until `output` is full or `input` is used up, and gives the number of bytes written. */
export async function inflateInto(input: Uint8Array, output: Uint8Array): Promise<number> {
  const result = (await addon<InflateCalls>().inflateOnPool?.(input, output)) ?? EINVAL;
  if (result === EINVAL) throw new Error("it is not valid deflate data");
  return checked(result, "inflate");
}
