import { writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { ramDisk } from "../../../disk/src/index.ts";
import { runJob } from "../../src/index.ts";
import { IologReader } from "../../src/replay/iolog-reader.ts";

function fileWith(text) {
  const path = scratchFile("in.log");
  writeFileSync(path, text);
  return path;
}

function requestsIn(text) {
  using log = new IologReader(fileWith(text));
  const requests = [];
  while (log.next()) requests.push(`${log.microseconds} ${log.fileName} ${log.kind} ${log.offset} ${log.length}`);
  return requests;
}

test("lines of every length come back as they were written, across many chunks", () => {
  const number = fc.oneof(fc.nat(), fc.maxSafeNat());
  const name = fc.constantFrom("a", "ab", "read", "/dev/ü", "x".repeat(4000));
  const request = fc.tuple(number, name, fc.constantFrom("read", "write", "trim"), number, fc.integer({ min: 1 }));
  const lines = fc.sample(request, { seed: 1, numRuns: 2000 }).map((fields) => fields.join(" "));
  expect(requestsIn(`fio version 3 iolog\n${lines.join("\n")}`)).toEqual(lines);
});

test("what editors do to a file changes nothing", () => {
  const text =
    "\ufefffio version 2 iolog \r\n\r\n f\tadd\r\nf  sync 4 0 \r\nf wait 99 0\nf wait 100 0\nf read 1 0\nf read 1 2\n\n";
  expect(requestsIn(text)).toEqual(["0 f flush 4 0", "100 f read 1 2"]);
});

test.each(
  [
    ["", "in.log:1: this is no iolog"],
    ["\0".repeat(2 ** 20), "in.log:1: this is no iolog"],
    ["fio version 3 iolog\nf read 0 1", 'in.log:2: expected a time, not "f"'],
    ["fio version 3 iolog\n1 f wait 100 0", "version 3 has no wait"],
    ["fio version 3 iolog\n1 f close\nfio version 3 iolog\n", "in.log:3: a second log starts here"],
    ["fio version 2 iolog\n\nf reads 0 1", "in.log:3: expected one of read, write"],
    ["fio version 2 iolog\nf", "not the end of the line"],
    ["fio version 2 iolog\nf read -1 1", 'expected an offset, not "-1"'],
    ["fio version 2 iolog\nf read 0 4k", 'expected a length, not "4k"'],
    ["fio version 2 iolog\nf read 9007199254740993 1", "below 2^53"],
    ["fio version 2 iolog\nf read 0 1 2", '"2" is one field too many'],
    [`fio version 2 iolog\nf read 0 ${"0".repeat(2 ** 20)}1`, "too long"],
  ].map(([text, problem]) => ({ text, problem })),
)("a wrong log is refused with $problem", ({ text, problem }) => {
  expect(() => requestsIn(text)).toThrow(problem);
});

test("runJob replays a log, as often as the time allows", async () => {
  const path = fileWith("fio version 2 iolog\nf write 0 512\nf sync 0 0\nf read 512 1024\n");
  await using disk = ramDisk(4096);
  const { read, write, flush } = await runJob(disk, { read_iolog: path, loops: 3, iodepth: 4 });
  expect([write.bytes, flush.requests, read.bytes]).toEqual([3 * 512, 3, 3 * 1024]);
  const stop = new AbortController();
  const onProgress = ({ requests }) => requests > 10 && stop.abort();
  const endless = await runJob(
    disk,
    { read_iolog: path, time_based: true, runtime: 3600 },
    { signal: stop.signal, onProgress },
  );
  expect(endless.interrupted).toBe(true);
});
