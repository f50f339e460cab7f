import { expect, test } from "vitest";
import { Random } from "../../src/load/random.ts";

// The first and the thousandth number, as release 0.1.0 gives them.
test.for([
  [[], 0, 1223555982035985],
  [[1], 2526586280856628, 5585013809743498],
  [[2 ** 40 + 3, 7], 4915053810582825, 3259954575566256],
])("the seeds %j keep their sequence", ([seeds, first, last]) => {
  const random = new Random(...seeds);
  const numbers = Array.from({ length: 1000 }, () => random.below(2 ** 53));
  expect([numbers[0], numbers[999]]).toEqual([first, last]);
});
