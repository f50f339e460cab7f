// `guestio serve --control` and `guestio ctl`, as processes.
import { existsSync, mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { openDisk } from "../../entries/disk.ts";
import { connectService } from "../../entries/service.ts";
import { site } from "../../packages/service/test/support.ts";
import { testWith } from "../support/peers.ts";
import { COMMAND, guestio, outputOf } from "../support/run.ts";
import { guestioServe, printed, startForTest } from "../support/serve.ts";

const MIB = 2 ** 20;

async function served(...flags) {
  const { folder: cwd, at } = await site("disk.qcow2", MIB);
  const args = ["disk.qcow2", "--nbd", "nbd.sock", "--control", "ctl.sock", ...flags];
  const server = await guestioServe(args, { cwd });
  const ctl = (...words) => guestio(["ctl", "ctl.sock", ...words], { cwd });
  return { cwd, at, args, server, ctl, service: connectService(at("ctl.sock")) };
}

async function clientOf(address) {
  const disk = await openDisk(address);
  onTestFinished(() => disk.close());
  return disk;
}

test("ctl takes paths from its own folder, and says what it did", async () => {
  const { at, server, ctl } = await served();
  await clientOf(server.address);
  mkdirSync(at("backups"));
  expect(await guestio(["ctl", "../ctl.sock", "backup", "full.qcow2"], { cwd: at("backups") })).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^copy 1, backup of default to .*backups\/full.qcow2: done in .*512 KiB copied/),
  });
  expect(await ctl("snapshot", "base.qcow2")).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("must not be changed, renamed or removed"),
  });
  expect((await ctl("resize", "+1M")).stdout).toBe("the size is now 2 MiB; clients see it when they connect again\n");
  expect((await ctl("status")).stdout).toMatch(
    /^default: .*disk.qcow2 \(2 MiB, writable\)\n.*nbd.sock, 1 client\n.*0 requests in flight/,
  );
  expect(statSync(at("ctl.sock")).mode & 0o777).toBe(0o600);
  expect((await server.stop()).status).toBe(0);
  expect(await ctl("status")).toMatchObject({ status: 1, stderr: expect.stringContaining("no such socket") });
});

test("interrupting ctl cancels its copy, and a kill of the server makes incremental backups refuse", async () => {
  const { cwd, at, args, server, ctl, service } = await served();
  const waiting = startForTest(process.execPath, [COMMAND, "ctl", "ctl.sock", "backup", "slow.img", "--rate", "1"], {
    cwd,
  });
  await expect.poll(async () => (await service.status()).copies.length, { timeout: 60_000 }).toBe(1);
  expect(await waiting.stop("SIGINT")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("it was cancelled"),
  });
  expect(readdirSync(cwd).filter((name) => name.startsWith("slow"))).toEqual([]);

  await service.backup({ file: at("full.qcow2") });
  const disk = await clientOf(server.address);
  await disk.write(0, Buffer.alloc(512, 1));
  await disk.flush();
  await server.stop("SIGKILL");
  await guestioServe(args, { cwd });
  expect(await ctl("backup", "next.qcow2", "--since", "full.qcow2")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^guestio: .*full.qcow2: .*as after a crash; make a full backup\n$/),
  });
});

test("a server without control follows a move too", async () => {
  const { cwd, at, server, service } = await served();
  await service.move({ file: at("new.img") });
  await server.stop("SIGKILL");
  const plain = await guestioServe(["disk.qcow2", "--vhost-user", "vhost.sock"], { cwd });
  expect(plain.output.stdout).toContain(`serving ${at("new.img")} `);
});

test("a request that hangs shows in the status, the metrics and the log", async () => {
  const { server, service } = await served("--metrics", "0", "--stall-seconds", "0.1", "--name", "vm1");
  const disk = await clientOf(server.address);
  await service.fault({ rule: "hang,on=write" });
  const write = disk.write(0, Buffer.alloc(512));
  await printed(server, "stderr", /vm1: stalled since \d{4}-.*Z: the oldest of 1 requests \(write\) has waited/);
  const [status] = (await service.status()).disks;
  expect([status.inFlight, status.oldestSeconds >= 0.1, status.faults]).toEqual([1, true, ["hang,on=write"]]);
  const metrics = await (await fetch(/^metrics at (.*)$/m.exec(server.output.stdout)[1])).text();
  expect(metrics.split("\n")).toEqual(
    expect.arrayContaining([
      'guestio_requests_in_flight{disk="vm1"} 1',
      'guestio_clients{disk="vm1",export="nbd"} 1',
      'guestio_copies_running{disk="vm1"} 0',
      'guestio_requests_total{disk="vm1",op="write"} 0',
      expect.stringMatching(/^guestio_oldest_request_seconds{disk="vm1"} (?!0$)/),
    ]),
  );
  await service.fault({ rule: "clear" });
  await write;
  await printed(server, "stderr", /vm1: the stall is over at/);
});

testWith({ curl: "curl" })("curl can drive the socket, and is told what it got wrong", async () => {
  const { cwd, at } = await served();
  async function curl(path, ...more) {
    const args = ["-s", "--noproxy", "*", "--unix-socket", "ctl.sock", "-w", "%{http_code}", `http://localhost${path}`];
    const [body, status] = (await outputOf("curl", [...args, ...more], { cwd })).split("\n");
    return [Number(status), JSON.parse(body)];
  }
  const refusal = (text) => ({ error: { code: "INVALID_ARGUMENT", message: expect.stringContaining(text) } });
  expect(await curl("/status")).toMatchObject([200, { disks: [{ name: "default", size: MIB }], copies: [] }]);
  expect(await curl("/backup", "-d", '{"file": "copy.img"}')).toMatchObject([200, { state: "done" }]);
  expect(existsSync(at("copy.img"))).toBe(true);
  expect(await curl("/backup", "-d", "file=copy.img")).toEqual([400, refusal("not JSON")]);
  expect(await curl("/backup", "-d", '{"file": 7}')).toEqual([400, refusal("file must be")]);
  expect(await curl("/backup", "-d", "null")).toEqual([400, refusal("must be an object")]);
  expect(await curl("/backups", "-d", "{}")).toEqual([404, refusal('did you mean "/backup"')]);
  expect(await curl("/power-cut")).toEqual([405, refusal("takes POST")]);
});

test("a configuration file lists disks, and ctl adds and removes more", async () => {
  const { folder, at } = await site("one.qcow2", MIB);
  const lines = ["control: ctl.sock", "disks:", "  one: { source: one.qcow2, nbd: one.nbd, vhostUser: one.vhost }"];
  writeFileSync(at("disks.yaml"), lines.join("\n"));
  await guestioServe(["--config", at("disks.yaml")]);
  const ctl = (...words) => guestio(["ctl", "ctl.sock", ...words], { cwd: folder });
  const [overNbd, overVhost] = [
    await clientOf(`nbd+unix:///?socket=${at("one.nbd")}`),
    await clientOf(`vhost-user:${at("one.vhost")}`),
  ];
  const seen = Buffer.alloc(512);
  await overNbd.write(0, Buffer.alloc(512, 9));
  await overVhost.read(0, seen);
  expect(seen[0]).toBe(9);

  const added = await ctl("add", "two", "ram:1M", "--layer", "overlay:file=changes", "--nbd", "two.nbd", "--json");
  expect(JSON.parse(added.stdout)).toMatchObject({ name: "two", exports: [{ kind: "nbd", clients: 0 }] });
  expect(existsSync(at("changes"))).toBe(true);
  expect(await ctl("throttle", "iops=5")).toMatchObject({
    status: 2,
    stderr: "guestio: say which disk, with --disk: one, two\n",
  });
  expect(await ctl("remove", "one")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("a client is connected"),
  });
  expect((await ctl("remove", "two")).status).toBe(0);
  expect(existsSync(at("two.nbd"))).toBe(false);
});

test.each([
  [["ctl", "status"], "name the control socket first"],
  [["ctl", "ctl.sock", "snapshoot", "a"], 'did you mean "snapshot"'],
  [["ctl", "ctl.sock", "backup", "a", "--sinse", "b"], "Did you mean --since?"],
  [["serve"], "say what to serve"],
  [["serve", "--control", "ctl.sock", "--nbd", "0"], "--nbd needs a source"],
])("the wrong call %j gets one line", async (args, problem) => {
  const { status, stdout, stderr } = await guestio(args);
  expect([status, stdout, stderr.split("\n")]).toEqual([2, "", [expect.stringContaining(problem), ""]]);
});
