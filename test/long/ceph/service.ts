import { join } from "node:path";
import { expect } from "vitest";
import { guestio } from "../../support/run.ts";
import { scratchFolder } from "../../support/scratch.ts";
import { guestioServe, printed } from "../../support/serve.ts";
import { exported, newImage, newName, openForTest, rbd, stall, test } from "./support.ts";

const sector = (value) => Buffer.alloc(512, value);

async function served(image, ...flags) {
  const cwd = scratchFolder();
  const control = join(cwd, "control");
  const server = await guestioServe([
    `rbd:${image}:id=guest`,
    "--nbd",
    join(cwd, "nbd"),
    "--control",
    control,
    ...flags,
  ]);
  const ctl = (...args) => guestio(["ctl", control, ...args], { cwd });
  return { server, ctl, client: await openForTest(server.address) };
}

test("ctl has Ceph make a snapshot, copies to a new image, and resizes", async () => {
  const image = await newImage("1M");
  // This layer keeps writes back until they are flushed.
  const { ctl, client } = await served(image, "--layer", "volatile");
  await client.write(0, sector(1));
  const made = await ctl("snapshot", `rbd:${image}@monday`, "--json");
  expect(JSON.parse(made.stdout)).toMatchObject({ state: "done", method: "native", bytesCopied: 0 });
  await client.write(0, sector(2));
  expect((await ctl("snapshot", `rbd:${image}@monday`)).stderr).toContain("it exists");
  expect((await ctl("snapshot", "rbd:rbd/other@monday")).stderr).toContain(`the disk is rbd:${image};`);

  const backup = newName();
  expect(await ctl("backup", `rbd:${backup}`)).toMatchObject({ status: 0 });
  expect(await ctl("resize", "+1M")).toMatchObject({ status: 0 });
  expect([(await exported(`${image}@monday`))[0], (await exported(backup))[0]]).toEqual([1, 2]);
  expect((await exported(image)).length).toBe(2 ** 21);
});

test("a snapshot that would lack an overlay's data is refused", async () => {
  const image = await newImage("1M");
  const { ctl } = await served(image, "--layer", "overlay");
  expect((await ctl("snapshot", `rbd:${image}@monday`)).stderr).toContain("would lack");
});

test("status shows a stall, and then a fence", async () => {
  const image = await newImage("1M");
  const { server, ctl, client } = await served(image);
  const resume = await stall();
  const held = client.write(0, sector(1));
  await printed(server, "stderr", /waited \d+ s for the cluster/);
  const [disk] = JSON.parse((await ctl("status", "--json")).stdout).disks;
  expect(disk).toMatchObject({ inFlight: 1, health: { state: "stalled" } });
  resume();
  await held;
  const [{ id, locker }] = JSON.parse(await rbd("lock", "ls", image, "--format=json"));
  await rbd("lock", "rm", image, id, locker);
  // The next writer waits until the OSD knows of the blocklist.
  await openForTest(`rbd:${image}`);
  await expect(client.write(0, sector(2))).rejects.toMatchObject({ code: "DISK_IO" });
  expect((await ctl("status")).stdout).toContain("it has been fenced");
});
