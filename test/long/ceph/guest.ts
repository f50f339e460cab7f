import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { expect } from "vitest";
import { CEPH_PROGRAMS } from "../../support/ceph-cluster.ts";
import { bootGuest, testWithGuest } from "../../support/guest.ts";
import { scratchFolder } from "../../support/scratch.ts";
import { guestioServe, printed } from "../../support/serve.ts";
import { exported, md5, newImage, stall, until } from "./support.ts";

const CHUNK = 2 ** 16;
const CHUNKS = 16;
const hardware = [
  ["-accel", "tcg", "-machine", "q35,memory-backend=ram", "-m", "192M"],
  ["-object", "memory-backend-memfd,id=ram,size=192M,share=on"],
].flat();

// Each round writes a new place and never flushes, so a write that was acknowledged and then lost stays lost.
const WRITER = `#!/bin/sh -e
round=0
until [ -e /tmp/stop ]; do
  dd if=/sample of=/dev/vda bs=${CHUNK} skip=$((round % ${CHUNKS})) seek=$round count=1 oflag=direct status=none
  round=$((round + 1))
  echo $round >/tmp/next; mv /tmp/next /tmp/rounds
  sleep 0.2
done
`;

const test = testWithGuest(CEPH_PROGRAMS);

test("a Linux guest writes through a stall, kill -9 and a migration", { timeout: 900_000 }, async () => {
  const folder = scratchFolder();
  const image = await newImage("256M");
  const files = { sample: randomBytes(CHUNKS * CHUNK), writer: WRITER };
  const serve = (host, ...flags) =>
    guestioServe([`rbd:${image}:id=guest`, "--vhost-user", join(folder, host), ...flags]);
  const launch = (host, incoming) => bootGuest({ hardware, files, disks: [{ socket: join(folder, host) }], incoming });

  const first = await serve("here");
  let guest = await launch("here", false);
  await guest.run("echo 0 >/tmp/rounds; set +e; (/writer; echo $? >/tmp/done) >/tmp/errors 2>&1 & :");
  const more =
    "n=$(cat /tmp/rounds); until [ -e /tmp/done ] || [ $(cat /tmp/rounds) -gt $((n + 3)) ]; do sleep 0.1; done";
  const goesOn = async () =>
    expect(await guest.run(`${more}; cat /tmp/errors; ls /tmp/done 2>/dev/null || :`)).toBe("");
  await goesOn();

  // The stall makes sure that the server dies with a write in flight.
  const resume = await stall();
  await printed(first, "stderr", /a request has waited \d+ s for the cluster/);
  await first.stop("SIGKILL");
  resume();
  const second = await serve("here");
  await goesOn();
  expect(second.output.stderr).toContain("resumes requests in flight: 1");

  const third = await serve("there", "--incoming");
  const next = await launch("there", true);
  const uri = `unix:${folder}/migration`;
  await next.qmp("migrate-incoming", { uri });
  await guest.qmp("migrate", { uri });
  for (const side of [guest, next]) await until(async () => (await side.qmp("query-migrate")).status === "completed");
  await guest.kill();
  guest = next;
  await goesOn();
  expect(third.output.stderr).toContain("taken over");

  const finish = "touch /tmp/stop; until [ -s /tmp/done ]; do sleep 0.1; done; cat /tmp/errors /tmp/done /tmp/rounds";
  const [status, rounds] = (await guest.run(finish)).split("\n");
  expect(status).toBe("0");
  await third.stop("SIGKILL");
  const length = Number(rounds) * CHUNK;
  expect(md5((await exported(image)).subarray(0, length))).toBe(md5(Buffer.alloc(length, files.sample)));
});
