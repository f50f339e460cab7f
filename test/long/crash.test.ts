import { copyFileSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readWriteLog } from "../../entries/crash.ts";
import { backendOver, createDisk, Disk, openDisk, openQcow2, record } from "../../entries/disk.ts";
import { testAsRoot } from "../support/devices.ts";
import { bootGuest, testWithGuest } from "../support/guest.ts";
import { testWith } from "../support/peers.ts";
import { CHECKOUT, COMMAND, guestio, outputOf, run } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const sqliteTest =
  testAsRoot === test && existsSync("/dev/fuse")
    ? testWith({ sqlite3: "sqlite3", "mkfs.ext4": "e2fsprogs" })
    : test.skip;
const qemuTest = testWith({ "qemu-img": "qemu-utils" });

function resultOf({ status, stdout, stderr }) {
  expect(stdout, stderr).not.toBe("");
  return { status, ...JSON.parse(stdout) };
}

const sqlite = (cwd, ...args) =>
  run(`${CHECKOUT}examples/crash/sqlite.sh`, [...args, "--json"], { cwd, env: { ...process.env, ROWS: "3" } }).then(
    resultOf,
  );

const explore = (cwd, ...args) => guestio(["crash", "explore", ...args, "--json"], { cwd }).then(resultOf);

sqliteTest("SQLite on ext4 survives with barriers", async () => {
  expect(await sqlite(scratchFolder(), "barrier=1", "--states=60")).toMatchObject({
    status: 0,
    checked: 60,
    log: { marks: 3 },
  });
});

sqliteTest("without barriers it fails by one write, and two replays give the same bytes", async () => {
  const cwd = scratchFolder();
  const { status, failure } = await sqlite(cwd, "barrier=0");
  expect([status, failure.lost.length, failure.shrunk, failure.repeatable]).toEqual([1, 1, true, true]);
  const replay = [COMMAND, ...failure.replay.split(" ").slice(1, -1)];
  for (const name of ["one.img", "two.img"]) await outputOf(process.execPath, [...replay, name], { cwd });
  await outputOf("cmp", ["one.img", "two.img"], { cwd });

  const marks = (await readWriteLog(join(cwd, "crash-1.log"))).entries
    .slice(0, failure.point)
    .flatMap(({ text }) => text ?? []);
  const env = {
    ...process.env,
    DISK: join(cwd, "one.img"),
    MARKS: marks.join("\n"),
    CHECK: `${CHECKOUT}examples/crash/check.sh`,
  };
  expect((await run("sh", ["-c", 'echo "$MARKS" | "$CHECK"'], { env })).status).not.toBe(0);
});

/** Records the bytes of a qcow2 file that grows, has clusters discarded, and uses them again. */
async function recordQcow2({ withoutFlush }) {
  const cwd = scratchFolder();
  await (await createDisk(join(cwd, "base.qcow2"), 2 ** 24, { clusterSize: 4096 })).close();
  copyFileSync(join(cwd, "base.qcow2"), join(cwd, "live.qcow2"));
  const file = record(await openDisk(join(cwd, "live.qcow2"), { format: "raw" }), { path: join(cwd, "qcow2.log") });
  let flushes = 0;
  const submit = (request) =>
    request.kind === "flush" && flushes++ === withoutFlush ? undefined : file.submit(request);
  await using disk = await openQcow2(new Disk(backendOver(file, { submit })));
  for (let round = 0; round < 4; round++) {
    await disk.write(round * 2 ** 22, Buffer.alloc(8192, round + 1));
    await disk.flush();
    await disk.discard(round * 2 ** 22, 4096);
  }
  return cwd;
}

// Status 3 means leaked clusters and nothing worse, which the format allows after a crash.
const QCOW2 = ["--format=raw", "base.qcow2", "qcow2.log", "--check", 'qemu-img check -f qcow2 "$DISK" || [ $? = 3 ]'];

qemuTest("the qcow2 writer leaves nothing that qemu-img calls an error", async () => {
  const { status, coverage } = await explore(await recordQcow2({}), ...QCOW2, "--states=200");
  expect(status).toBe(0);
  for (const { tried, total } of [coverage.flushPoints, coverage.subsets]) expect(tried).toBe(total);
});

qemuTest("it does once a flush is taken out", async () => {
  const { status, failure } = await explore(await recordQcow2({ withoutFlush: 0 }), ...QCOW2);
  expect([status, failure.lost.length]).toEqual([1, 1]);
  expect(failure.output).toMatch(/ERROR/);
});

testWithGuest({})(
  "a log that was recorded under a guest shows the flush that the guest left out",
  async () => {
    const cwd = scratchFolder();
    for (const name of ["base.img", "live.img"]) writeFileSync(join(cwd, name), Buffer.alloc(2 ** 20));
    const socket = join(cwd, "socket");
    const server = await guestioServe(["live.img", "--vhost-user", socket, "--layer", "record:file=guest.log"], {
      cwd,
    });
    const guest = await bootGuest({ disks: [{ socket, options: "num-queues=1" }] });
    const put = (text, block, flags = "") =>
      `printf ${text} | dd of=/dev/vda bs=4k seek=${block} oflag=direct conv=sync${flags}`;
    await guest.run(
      [put("first", 1, ",fsync"), put("one", 2, ",fsync"), put("second", 3), put("two", 4, ",fsync")].join("; "),
    );
    await guest.powerOff();
    await server.stop();

    const needs = (pointer, data) => `! grep -qa ${pointer} "$DISK" || grep -qa ${data} "$DISK"`;
    const check = (command) => explore(cwd, "base.img", "guest.log", "--check", command, "--states=40");
    expect(await check(needs("one", "first"))).toMatchObject({ status: 0, log: { writes: 4 } });
    const { failure, log } = await check(needs("two", "second"));
    expect(failure.lost).toMatchObject([{ offset: 3 * 4096, length: 4096 }]);
    await guestio(["crash", "replay", "base.img", "guest.log", `${log.entries}`, "end.img"], { cwd });
    expect(readFileSync(join(cwd, "end.img")).equals(readFileSync(join(cwd, "live.img")))).toBe(true);
  },
  400_000,
);
