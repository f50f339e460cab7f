// The flags that a built checkout's command takes, and the keys of the JSON that it prints.
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { smallLinux } from "../../packages/vmi/test/support/linux-builder.ts";
import { newStyle } from "../../packages/vmi/test/support/tables.ts";
import { WindowsBuilder } from "../../packages/vmi/test/support/windows-builder.ts";
import { outputOf } from "../support/run.ts";

const JOB = "bench --name=job --size=64k --rw=rw --fsync=4";
const PREPARATION = ["a.img 1M", "a.qcow2 1M", "b.qcow2 --backing a.qcow2", "a.vhd 1M"];

/** A call of `ctl` on a server that runs just for it. */
const controlling = (order) => [
  ..."serve ram:1M --control ctl --run".split(" "),
  `"$NODE" "$GUESTIO" ctl ctl ${order} --json`,
];

/** Calls that print JSON, each under the name that its keys are listed by. A new command adds its own. */
const JSON_CALLS = {
  doctor: ["doctor --json"],
  "image info": ["a.img", "b.qcow2", "a.vhd"].map((file) => `image info ${file} --json`),
  "image check": ["a.qcow2", "a.vhd"].map((file) => `image check ${file} --json`),
  "image map": ["image map b.qcow2 --json"],
  "crash show": ["crash show a.log --json"],
  "crash explore": ["crash explore a.img a.log --check true --states 2 --json"],
  bench: [
    `${JOB} --filename=a.img --output-format=json+`,
    `${JOB} --disk ram:1M --sweep bs=4k,8k --rounds=1 --output-format=json`,
  ],
  ...Object.fromEntries(
    ["status", "backup c.img", "resize 2M"].map((order) => [`ctl ${order.split(" ")[0]}`, [controlling(order)]]),
  ),
  "vmi translate": ["vmi translate linux init_task --json"],
  ...Object.fromEntries(
    ["info", "ps", "threads", "regions", "handles", "modules"].map((list) => [
      `vmi ${list}`,
      [`vmi ${list} ram --profile table.json --json`, `vmi ${list} linux --json`],
    ]),
  ),
};

const commandOf = (checkout, cwd) => (words) =>
  outputOf(process.execPath, [join(checkout, "dist/guestio.js"), ...words], {
    cwd,
    env: { ...process.env, NODE: process.execPath, GUESTIO: join(checkout, "dist/guestio.js") },
  });

/** The entries of one part of commander's help, each on one line. */
function entriesOf(help, title) {
  const [, body = ""] = new RegExp(`^${title}:\\n((?: .*\\n)+)`, "m").exec(help) ?? [];
  return body.replace(/\n {3,}/g, " ").match(/\S.*/g) ?? [];
}

function flagsIn(entry) {
  const flags = entry.split("  ")[0].match(/(?<![\w<])--?\w[\w-]*/g);
  const choices = /\(choices: (.*?)(, default: .*)?\)/.exec(entry)?.[1].match(/[^", ]+/g) ?? [];
  return [...flags, ...choices.map((choice) => `${flags.at(-1)}=${choice}`)];
}

export async function flagsOf(checkout, path = []) {
  const help = await commandOf(checkout)([...path, "--help"]);
  const flags = entriesOf(help, "Options").flatMap(flagsIn);
  if (path[0] === "bench") {
    // These do not go through commander.
    const { OPTION_NAMES } = await import(join(checkout, "packages/workload/src/jobs/option-table.ts"));
    flags.push(...OPTION_NAMES.map((name) => `--${name}`), ...help.match(/--[a-z][\w-]+/g));
  }
  const lines = flags.map((flag) => ["flag", ...path, flag].join(" "));
  for (const name of entriesOf(help, "Commands").map((entry) => /^[\w-]+/.exec(entry)[0])) {
    if (name !== "help") lines.push(...(await flagsOf(checkout, [...path, name])));
  }
  return lines;
}

function pathsIn(value, path = "") {
  if (Array.isArray(value)) return value.flatMap((item) => pathsIn(item, `${path}[]`));
  // The keys of a histogram's bins are measurements.
  if (typeof value !== "object" || value === null || path.endsWith(".bins")) return [];
  return Object.entries(value).flatMap(([key, inner]) => [`${path}.${key}`, ...pathsIn(inner, `${path}.${key}`)]);
}

function saveWindowsGuest(folder) {
  const table = newStyle();
  const builder = new WindowsBuilder(table, 10, {});
  const editor = builder.process({ id: 1234, name: "edit.exe" });
  builder.handles(editor, [[4, builder.thread(editor, { id: 1240, start: 0x1_1000n })]]);
  builder.regions(editor, [{ start: 0x1_0000n, end: 0x1_8000n, kind: "image", protection: 7, file: "\\edit.exe" }]);
  builder.module({ name: "disk.sys", base: 0xffff_f880_0000_0000n, size: 8192 });
  builder.finish().machine.saveRaw(join(folder, "ram"));
  writeFileSync(join(folder, "table.json"), JSON.stringify(table));
}

export async function jsonKeysOf(checkout) {
  const folder = mkdtempSync(join(tmpdir(), "guestio-"));
  const guestio = (line) => commandOf(checkout, folder)(Array.isArray(line) ? line : line.split(" "));
  try {
    saveWindowsGuest(folder);
    smallLinux().builder.finish().machine.saveRaw(join(folder, "linux"));
    for (const image of PREPARATION) await guestio(`image create ${image}`);
    await guestio(`${JOB} --filename=a.img --layer=record:a.log`);
    const lines = [];
    for (const [name, calls] of Object.entries(JSON_CALLS)) {
      for (const call of calls)
        lines.push(...pathsIn(JSON.parse(await guestio(call))).map((key) => `json ${name} ${key}`));
    }
    return lines;
  } finally {
    rmSync(folder, { recursive: true });
  }
}
