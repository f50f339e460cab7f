import { expect, test } from "vitest";
import { PollWindow } from "../../src/queue/poll-window.ts";

/** For each pause of a driver, in ms, whether its next request was found by polling, and how long the polling took. */
function idleSpells(window, pauses, isBlocked = false) {
  return pauses.map((pause) => {
    let polledMs = 0;
    while (polledMs < pause && window.shouldPoll(polledMs, isBlocked)) polledMs += 1 / 16;
    window.noteWork();
    return { wasFound: polledMs >= pause, polledMs };
  });
}

test("a quick driver is always polled, also after one long pause", () => {
  const spells = idleSpells(new PollWindow(), [0.25, 0.25, 100, 0.25, 0.25]);
  expect(spells.map(({ wasFound }) => wasFound)).toEqual([true, true, false, true, true]);
});

test("a slow driver is polled less and less, down to once in 64 pauses, and for 0.3 ms", () => {
  const spells = idleSpells(new PollWindow(), Array(200).fill(1));
  const polled = spells.flatMap(({ polledMs }, index) => (polledMs > 0 ? [[index, polledMs]] : []));
  expect(polled).toEqual([0, 1, 3, 7, 15, 31, 63, 127, 191].map((index) => [index, 5 / 16]));
});

test("a driver that waits for a slow disk is not taken for slow", () => {
  const window = new PollWindow();
  idleSpells(window, Array(200).fill(1), true);
  expect(idleSpells(window, [0.1])[0].wasFound).toBe(true);
});

test("a driver that becomes quick is polled again", () => {
  const window = new PollWindow();
  idleSpells(window, Array(200).fill(1));
  const later = idleSpells(window, Array(100).fill(0.1)).slice(63);
  expect(later.filter(({ wasFound }) => !wasFound)).toEqual([]);
});
