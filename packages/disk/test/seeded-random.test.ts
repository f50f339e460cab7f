import { expect, test } from "vitest";
import { seededRandom } from "../src/index.ts";

// The first and the thousandth number, as release 0.1.0 gives them.
test.for([
  [0, 1987940989434342, 3292359364267104],
  [1, 4249704297207192, 8078048296015418],
  [-7, 5741426131472510, 8435523709180187],
  [2 ** 32 + 5, 1744869155416243, 2947062469390745],
  [2 ** 53 - 1, 3991065587028382, 1245356057313311],
])("the seed %d keeps its sequence", ([seed, first, last]) => {
  const random = seededRandom(seed);
  const numbers = Array.from({ length: 1000 }, () => random.below(2 ** 53));
  expect([numbers[0], numbers[999]]).toEqual([first, last]);
});
