// A Linux guest that writes and verifies moves between QEMUs, each with its own server on one qcow2.
import { createHash, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { bootGuest, QEMUS, testWithGuest } from "../support/guest.ts";
import { outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe, printed } from "../support/serve.ts";

const CHUNK = 2 ** 18;
const KEPT_CHUNKS = 32;
const hardware = [
  ["-accel", "tcg", "-machine", "q35,memory-backend=ram", "-m", "192M"],
  ["-object", "memory-backend-memfd,id=ram,size=192M,share=on"],
].flat();
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");

// Each round allocates clusters and never flushes, so a server with stale tables loses it. The chunk that a round reads
// into the page cache is written by the server alone, and so reaches the next QEMU only through the dirty log.
const WRITER = `#!/bin/sh -e
round=0
until [ -e /tmp/stop ]; do
  place=$((${KEPT_CHUNKS} + round))
  dd if=/sample of=/dev/vda bs=${CHUNK} skip=$((round % ${KEPT_CHUNKS})) seek=$place count=1 oflag=direct status=none
  dd if=/dev/vda of=/dev/null bs=${CHUNK} skip=$place count=1 status=none
  round=$((round + 1))
  echo $round >/tmp/next; mv /tmp/next /tmp/rounds
done
`;

async function statusOf(guest, ...wanted) {
  for (;;) {
    const { status, "error-desc": cause } = await guest.qmp("query-migrate");
    if (wanted.includes(status)) return status;
    if (["failed", "completed"].includes(status)) throw new Error(`the migration has ${status}: ${cause}`);
    await sleep(20);
  }
}

for (const [name, qemu, packed] of [
  ["host", QEMUS.host, "off"],
  ["trixie", QEMUS.trixie, "on"],
]) {
  const test = testWithGuest({ "qemu-img": "qemu-utils" }, qemu);

  test(`under the ${name} QEMU, a guest migrates to and fro, and survives failures`, { timeout: 900_000 }, async () => {
    const folder = scratchFolder();
    const image = join(folder, "disk.qcow2");
    await outputOf("qemu-img", ["create", "-f", "qcow2", image, "8G"]);
    const files = { sample: randomBytes(KEPT_CHUNKS * CHUNK), writer: WRITER };
    const serve = async (host, ...flags) => {
      const socket = join(folder, `${host}.sock`);
      // The delay keeps requests in flight, and the guest from filling its memory.
      const server = await guestioServe([image, "--vhost-user", socket, "--layer", "delay:write=100ms", ...flags]);
      return { ...server, disks: [{ socket, options: `packed=${packed}` }] };
    };
    const launch = ({ disks }, incoming) => bootGuest({ qemu, hardware, files, disks, incoming });
    let migrations = 0;
    async function migrate(from, to) {
      const uri = `unix:${folder}/migration-${migrations++}`;
      await to.qmp("migrate-incoming", { uri });
      await from.qmp("migrate-set-parameters", { "max-bandwidth": 2 ** 27, "downtime-limit": 300 });
      await from.qmp("migrate", { uri });
    }

    let here = await serve("first");
    let guest = await launch(here, false);
    // Linux keeps the cache of a device only while that is open.
    await guest.run("sleep 9999 </dev/vda >/dev/null 2>&1 & :");
    await guest.run("set +e; (/writer; echo $? >/tmp/done) >/tmp/errors 2>&1 & :");
    const more =
      "n=$(cat /tmp/rounds); until [ -e /tmp/done ] || [ $(cat /tmp/rounds) -gt $((n + 1)) ]; do sleep 0.1; done";
    const goesOn = async () =>
      expect(await guest.run(`${more}; cat /tmp/errors; ls /tmp/done 2>/dev/null || :`)).toBe("");
    await guest.run("until [ -e /tmp/rounds ]; do sleep 0.1; done");
    let there = await serve("second", "--incoming");

    // The destination dies when the source has stopped and let go of the image.
    const doomed = await launch(there, true);
    const pausing = (state) => ({ capabilities: [{ capability: "pause-before-switchover", state }] });
    await guest.qmp("migrate-set-capabilities", pausing(true));
    await migrate(guest, doomed);
    await statusOf(guest, "pre-switchover");
    await printed(here, "stderr", /free for another server/);
    await doomed.kill();
    await guest.qmp("migrate-continue", { state: "pre-switchover" });
    await statusOf(guest, "failed");
    await goesOn();
    await guest.qmp("migrate-set-capabilities", pausing(false));

    for (let count = 0; count < 3; count++) {
      const next = await launch(there, true);
      await migrate(guest, next);
      await statusOf(guest, "completed");
      await statusOf(next, "completed");
      await guest.kill();
      [guest, here, there] = [next, there, here];
      await goesOn();
    }

    // A snapshot is a migration to a file, from which the same server can go on.
    await guest.qmp("migrate", { uri: `exec:cat >${folder}/saved` });
    await statusOf(guest, "completed");
    await guest.kill();
    guest = await launch(here, true);
    await guest.qmp("migrate-incoming", { uri: `exec:cat ${folder}/saved` });
    await statusOf(guest, "completed");
    await goesOn();

    const finish = "touch /tmp/stop; until [ -s /tmp/done ]; do sleep 0.1; done; cat /tmp/errors /tmp/done /tmp/rounds";
    const [status, rounds] = (await guest.run(finish)).split("\n");
    expect(status).toBe("0");
    const length = Number(rounds) * CHUNK;
    const expected = md5(Buffer.alloc(length, files.sample));
    const cached = `dd if=/dev/vda bs=${CHUNK} skip=${KEPT_CHUNKS} count=${rounds} status=none | md5sum`;
    expect(await guest.run(cached)).toContain(expected);
    await guest.kill();

    const logs = await Promise.all([here, there].map((server) => server.stop()));
    expect(logs.map(({ status }) => status)).toEqual([0, 0]);
    const lines = logs.flatMap(({ stderr }) => stderr.trimEnd().split("\n"));
    expect(lines.filter((line) => line.includes("taken over"))).toHaveLength(5);
    expect(lines.filter((line) => !/taken over|free for another server/.test(line))).toEqual([]);
    expect(await outputOf("qemu-img", ["check", image])).toContain("No errors were found");
    const copy = join(folder, "written.raw");
    const part = {
      driver: "raw",
      offset: files.sample.length,
      size: length,
      file: { driver: "qcow2", file: { filename: image } },
    };
    await outputOf("qemu-img", ["convert", `json:${JSON.stringify(part)}`, copy]);
    expect(md5(readFileSync(copy))).toBe(expected);
  });
}
