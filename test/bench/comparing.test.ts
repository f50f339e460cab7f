import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { testWith } from "../support/peers.ts";
import { CHECKOUT, outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { bench, benchJson } from "./support.ts";

test("every point runs on every disk in each round, and rounds start with another disk", async () => {
  const folder = scratchFolder();
  for (const name of ["a", "b"]) {
    const source = `import { appendFileSync } from "node:fs";
      import { Disk } from "${pathToFileURL(`${CHECKOUT}dist/disk.js`)}";
      const submit = ({ buffers }) => appendFileSync("log", "${name}" + buffers.length / 1024 + " ");
      export default () => new Disk({ geometry: { size: 8192, sectorSize: 512, readOnly: false }, submit, close() {} });`;
    writeFileSync(join(folder, `${name}.mjs`), source);
  }
  // The sweep wins over the file, even over its bssplit.
  writeFileSync(join(folder, "a.fio"), "[t]\nfilename=unused\nio_size=1\nbssplit=512/100");
  await benchJson(folder, "a.fio --disk module:a.mjs --disk module:b.mjs --sweep bs=4k,8k --rounds 3");
  expect(readFileSync(join(folder, "log"), "utf8")).toBe("a4 b4 a8 b8 b4 a4 b8 a8 a4 b4 a8 b8 ");
});

test("disks get their own options and the full depth, and ratios are of medians", async () => {
  const disks = "--disk t.img --disk t.img --ioengine=threads --disk ram:1M --layer delay:read=20ms";
  const { comparison, jobs } = await benchJson(scratchFolder(), `--size=16k --iodepth=4 ${disks} --rounds=3`);
  expect(comparison.map(({ disk }) => disk)).toEqual([
    "t.img",
    "t.img ioengine=threads",
    "ram:1M layer=delay:read=20ms",
  ]);
  expect(jobs).toMatchObject([{ iodepth: 4 }, { iodepth: 4, engine: "threads" }, { iodepth: 4 }]);
  for (const { iops, iops_low, iops_high, iops_rounds, ratio } of comparison) {
    expect(iops_rounds.sort((a, b) => a - b)).toEqual([iops_low, iops, iops_high]);
    expect(ratio).toBe(iops / comparison[0].iops);
  }
  expect(comparison[2].lat_p50_ns).toBeGreaterThanOrEqual(20e6);
});

test("a grid comes as a table and as CSV", async () => {
  const line =
    "--disk null:64K --disk null:64K --sweep bs=4k,64k --sweep iodepth=1,8 --rounds=1 --output-format=normal,csv";
  const lines = (await bench(scratchFolder(), line)).stdout.trimEnd().split("\n");
  expect(lines[0]).toMatch(/^ bs +iodepth +disk +IOPS +spread .* ratio +verdict$/);
  expect(lines[8]).toMatch(/^64k +8 +null:64K #2 .*× +too few rounds$/);
  expect(lines[9]).toMatch(/^job,bs,iodepth,disk,rounds,iops,iops_low,iops_high,bw_bytes,.*,ratio,verdict,/);
  expect(lines.slice(10).map((row) => row.split(",").slice(1, 3).join())).toEqual(
    ["4k,1", "4k,8", "64k,1", "64k,8"].flatMap((point) => [point, point]),
  );
});

test("a failure ends a comparison, which still reports", async () => {
  const { status, stdout } = await bench(scratchFolder(), "--disk ram:64K --disk null:64K --layer faults:io-error");
  expect(status).toBe(1);
  expect(stdout).toMatch(/^disk .*\nram:64K .*\n$/);
});

testWith({ chromium: "chromium" })("a browser shows the report, with nothing else to load", async () => {
  const folder = scratchFolder();
  const name = `<img src=x onerror="document.title='broken'">`;
  const grid =
    "--size=256k --disk ram:1M --disk null:1M --sweep bs=4k,16k --sweep iodepth=1,4,8 --rounds=3 --report=r.html";
  const { comparison } = await benchJson(folder, [`--name=${name}`, ...grid.split(" ")]);

  const executablePath = (await outputOf("sh", ["-c", "command -v chromium"])).trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  const events = [];
  page.on("request", (request) => events.push(request.url()));
  page.on("console", (message) => events.push(message.text()));
  const url = pathToFileURL(join(folder, "r.html")).href;
  await page.goto(url);

  expect(events).toEqual([url]);
  expect(await page.locator("h1").textContent()).toBe(`guestio bench: ${name}`);
  expect(await page.locator("dl").first().textContent()).toContain(process.versions.node);
  expect(await page.locator("dl").last().textContent()).toContain("iodepth1, 4, 8");
  expect(await page.locator("tbody td:last-child").allTextContents()).toEqual(comparison.map(({ verdict }) => verdict));
  expect(await page.locator("figure").count()).toBe(2 + 2 * 6 + 6);
  expect(await page.locator("figure polyline").count()).toBe(2 * (2 + 2 * 6 + 6));

  const strays = await page.$$eval("figure svg :is(polyline, circle, text)", (shapes) =>
    shapes
      .filter((shape) => {
        const [box, frame] = [shape, shape.closest("svg")].map((each) => each.getBoundingClientRect());
        const isInside =
          box.left >= frame.left && box.right <= frame.right && box.top >= frame.top && box.bottom <= frame.bottom;
        return box.width > 0 && !isInside;
      })
      .map((shape) => shape.outerHTML),
  );
  expect(strays).toEqual([]);

  // In the first chart, further right is more IOPS.
  const places = await page
    .locator("figure")
    .first()
    .locator("circle")
    .evaluateAll((dots) => dots.map((dot) => dot.cx.baseVal.value));
  const rates = ["ram:1M", "null:1M"].flatMap((disk) =>
    comparison.filter((row) => row.disk === disk && row.bs === "4k"),
  );
  const byRate = rates.map(({ iops }, index) => [iops, places[index]]).sort(([a], [b]) => a - b);
  expect(byRate.map(([, place]) => place)).toEqual(places.toSorted((a, b) => a - b));

  await page.setViewportSize({ width: 380, height: 700 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(380);
});

test("jobs that wait for each other are added up over all their time, and the reports have the notes", async () => {
  const folder = scratchFolder();
  const jobs = "--size=8k --name=a --name=b --wait_for=a --name=c --wait_for=b";
  const line = `${jobs} --disk ram:1M --layer delay:20ms --rounds=1 --report=r.html --markdown=r.md`;
  const {
    comparison,
    jobs: [{ read }],
  } = await benchJson(folder, line);
  expect(read.total_ios).toBe(6);
  expect(Math.max(read.iops, comparison[0].iops)).toBeLessThanOrEqual(50);
  for (const name of ["r.html", "r.md"]) expect(readFileSync(join(folder, name), "utf8")).toMatch(/Note:.* is holes/);
});
