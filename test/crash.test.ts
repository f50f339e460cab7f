import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { readWriteLog } from "../entries/crash.ts";
import { openDisk } from "../entries/disk.ts";
import { testAsRoot } from "./support/devices.ts";
import { testWith } from "./support/peers.ts";
import { COMMAND, guestio, outputOf, run } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";
import { startForTest } from "./support/serve.ts";

const MiB = 2 ** 20;
const fuseTest = existsSync("/dev/fuse") ? testAsRoot : test.skip;
const qemuTest = testWith({ "qemu-io": "qemu-utils", "qemu-img": "qemu-utils" });

/** A folder with an empty base, that is also the commands' temporary one. Its name would break pasted shell text. */
function workplace() {
  const cwd = join(scratchFolder(), "it's $(here)");
  mkdirSync(cwd);
  writeFileSync(join(cwd, "base.img"), Buffer.alloc(MiB));
  const options = { cwd, env: { ...process.env, TMPDIR: cwd } };
  return { cwd, options, crash: (...args) => guestio(["crash", ...args], options) };
}

const put = (text, sector, conversions = "") =>
  `printf ${text} | dd of="$DISK" bs=512 seek=${sector} conv=notrunc,sync${conversions} status=none`;
const has = (text, sector) => `dd if="$DISK" bs=512 skip=${sector} count=1 status=none | grep -qa ${text}`;
const KEEPS_PROMISE = `if grep -q stored; then ${has("data", 3)} || { echo "it is gone" >/dev/stderr; exit 3; }; fi`;

fuseTest("a line that is printed just before its fsync is caught, explained and replayed", async () => {
  const { cwd, options, crash } = workplace();
  const workload = `echo start; ${put("data", 3)}; echo stored; sync "$DISK"`;
  const check = `${KEEPS_PROMISE}; ${put("scribble", 3)}`;
  const { status, stdout } = await crash("run", "base.img", "--workload", workload, "--check", check);
  expect(status).toBe(1);
  expect(stdout.slice(stdout.indexOf("A crash"))).toBe(`A crash after entry 2 fails the check if write 1 is lost:
  0         mark "start"
  1  lost   write of 512 bytes at offset 1536
  2         mark "stored"
     crash  the power fails

The checker exited with 3:
  it is gone

To rebuild that image:
  guestio crash replay base.img crash-1.log 3:1 crashed.img
`);
  expect(readdirSync(cwd)).toEqual(["base.img", "crash-1.log"]);
  expect(readFileSync(join(cwd, "base.img")).some(Boolean)).toBe(false);

  const { failure } = JSON.parse(
    (await crash("explore", "base.img", "crash-1.log", "--check", check, "--json")).stdout,
  );
  expect(failure).toMatchObject({
    state: "3:1",
    lost: [{ number: 1, offset: 1536, length: 512 }],
    output: "it is gone",
  });
  await outputOf(process.execPath, [COMMAND, ...failure.replay.split(" ").slice(1)], options);
  await crash("replay", "base.img", "crash-1.log", "3", "whole.img");
  const offsets = ["crashed.img", "whole.img"].map((name) => readFileSync(join(cwd, name)).indexOf("data"));
  expect(offsets).toEqual([-1, 1536]);
  for (const name of ["base.img", "crash-1.log"]) {
    expect((await crash("replay", "base.img", "crash-1.log", "3", name, "--force")).status, name).toBe(1);
  }
});

fuseTest("a sound workload passes and leaves nothing, and the user's mistakes give status 2", async () => {
  const { cwd, crash } = workplace();
  const workload = `${put("data", 3, ",fsync")}; echo stored`;
  const runWith = (...args) => crash("run", "base.img", "--workload", ...args);
  expect(await runWith(workload, "--check", KEEPS_PROMISE)).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("Checked 3 states"),
  });
  expect(await runWith(workload, "--check", "echo typo; false")).toMatchObject({
    status: 2,
    stderr: "guestio: the check fails with no crash at all, as it exited with 1:\ntypo\n",
  });
  expect(await runWith("seq 9; printf full; exit 7", "--check", "true")).toMatchObject({
    status: 2,
    stderr: "guestio: the workload exited with 7, after it printed:\n6\n7\n8\n9\nfull\n",
  });
  for (const mistake of ["--report=./base.img", "--report=.", "--log=base.img"]) {
    expect(await runWith(workload, "--check", "true", mistake), mistake).toMatchObject({ status: 2, stdout: "" });
  }
  expect((await crash("explore", "base.img", "missing.log", "--check", "true")).status).toBe(2);
  expect(readdirSync(cwd)).toEqual(["base.img"]);
});

fuseTest("without FUSE each state is a copy, and a checker that hangs is killed", async () => {
  const { cwd, options } = workplace();
  const disk = await openDisk("ram:1M", { layers: [`record:${cwd}/log`] });
  await disk.write(1536, Buffer.alloc(512, "data"));
  await disk.close();
  const withoutFuse = ["--mount", "sh", "-c", 'mount --bind /dev/null /dev/fuse && exec "$@"', "-"];
  const explore = ["crash", "explore", "base.img", "log", "--check", `${has("data", 3)} || sleep 600`, "--timeout=2"];
  const { stdout, stderr } = await run("unshare", [...withoutFuse, process.execPath, COMMAND, ...explore], options);
  expect(stderr).toContain("each state is copied into a file");
  expect(stdout).toMatch(/fails on the base itself.*The checker timed out after 2 s/s);
  expect(readdirSync(cwd)).toEqual(["base.img", "log"]);
});

/** Explores three states, one after the other, in a single slot. */
async function exploreInTurn({ cwd, crash }, check) {
  const disk = await openDisk("ram:1M", { layers: [`record:${cwd}/log`] });
  for (const offset of [0, 512]) await disk.write(offset, Buffer.alloc(512, "data"));
  await disk.close();
  return crash("explore", "base.img", "log", "--workers=1", "--states=3", "--check", check);
}

fuseTest("a check finds nothing that the last one left, and a mount beside $DISK keeps its files", async () => {
  const place = workplace();
  mkdirSync(join(place.cwd, "mine"));
  writeFileSync(join(place.cwd, "mine/precious"), "");
  const check = `set -eC; : >"$DISK-journal"; mkdir "$DISK.m"; mount --bind mine "$DISK.m"`;
  expect(await exploreInTurn(place, check)).toMatchObject({ status: 0, stderr: "" });
  expect(readdirSync(place.cwd, { recursive: true }).sort()).toEqual(["base.img", "log", "mine", "mine/precious"]);
});

fuseTest("a daemon that keeps $DISK open cannot write to the next state", async () => {
  const place = workplace();
  await outputOf("mkfifo", ["started", "go", "done"], place.options);
  const daemon = `echo >started; read _ <go; printf stale >&3; echo >done`;
  const check = `
    if [ ! -e first ]; then touch first; setsid timeout 60 sh -c '${daemon}' 3<>"$DISK" & read _ <started
    elif [ ! -e second ]; then touch second; echo >go; read _ <done; ! ${has("stale", 0)}; fi`;
  expect(await exploreInTurn(place, check)).toMatchObject({ status: 0, stdout: expect.stringContaining("3 states") });
});

const isRunning = (pid) => existsSync(`/proc/${pid}`) && !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));

fuseTest.each(["--workload", "--check"])("Ctrl-C during %s leaves no process, mount or loop device", async (flag) => {
  const { cwd, options } = workplace();
  await outputOf("mkfs.ext2", ["-q", "base.img"], options);
  const hang = `mkdir "$DISK.m"; mount "$(losetup --find --show "$DISK")" "$DISK.m"; sleep 600 & echo $! >pid; mv pid ready; wait`;
  const commands = Object.entries({ "--workload": "true", "--check": "true", [flag]: hang }).flat();
  const { stop } = startForTest(process.execPath, [COMMAND, "crash", "run", "base.img", ...commands], options);
  await expect.poll(() => existsSync(join(cwd, "ready")), { timeout: 60_000 }).toBe(true);
  const traces = async () => `${readFileSync("/proc/mounts")}${await outputOf("losetup", ["--all"])}`;
  const name = cwd.split("/").at(-2);
  expect((await traces()).split(name)).toHaveLength(4);

  expect((await stop("SIGINT")).status).toBe(130);
  expect(await traces()).not.toContain(name);
  expect(isRunning(readFileSync(join(cwd, "ready"), "utf8").trim())).toBe(false);
  expect(readdirSync(cwd)).toEqual(["base.img", "ready"]);
});

async function logByQemu(cwd, commands, ...settings) {
  writeFileSync(join(cwd, "live.img"), Buffer.alloc(MiB));
  writeFileSync(join(cwd, "qemu.log"), "", { flag: "a" });
  const image = ["driver=blklogwrites", "file.filename=live.img", "log.filename=qemu.log", ...settings].join();
  const args = ["--image-opts", image, "-t", "writeback", "-d", "unmap", ...commands.flatMap((each) => ["-c", each])];
  await outputOf("qemu-io", args, { cwd });
}

qemuTest.each([512, 4096])(
  "a log of blklogwrites with sectors of %i is listed, replayed and explored",
  async (size) => {
    const { cwd, crash } = workplace();
    const commands = [
      "write -P 1 0 64k",
      "discard 4k 4k",
      "write -z 16k 8k",
      "flush",
      "write -P 65 128k 4k",
      "write -P 66 256k 4k",
    ];
    await logByQemu(cwd, commands, `log-sector-size=${size}`);
    expect((await crash("show", "qemu.log")).stdout).toBe(`0  write of 65536 bytes at offset 0
1  discard of 4096 bytes at offset 4096
2  write of 8192 bytes at offset 16384
3  flush
4  write of 4096 bytes at offset 131072
5  write of 4096 bytes at offset 262144
6  flush
`);
    await crash("replay", "base.img", "qemu.log", "7", "end.img");
    await outputOf("cmp", ["end.img", "live.img"], { cwd });
    const check = `! ${has("B", 512)} || ${has("A", 256)}`;
    const { stdout } = await crash("explore", "base.img", "qemu.log", "--check", check, "--json");
    expect(JSON.parse(stdout).failure.state).toBe("6:4");
  },
);

qemuTest("QEMU can carry on a log of ours", async () => {
  const { cwd } = workplace();
  const disk = await openDisk("ram:1M", { layers: [`record:file=${cwd}/qemu.log`] });
  await disk.writeZeroes(0, 8192);
  await disk.discard(0, 4096);
  await disk.write(512, Buffer.alloc(512, 1), { fua: true });
  disk.mark("ours");
  await disk.close();
  await logByQemu(cwd, ["write 0 512"], "log-append=on");
  const { entries } = await readWriteLog(join(cwd, "qemu.log"));
  expect(entries.map(({ kind }) => kind)).toEqual(["zeroes", "discard", "write", "mark", "write", "flush"]);
});

testWith({ chromium: "chromium", "qemu-io": "qemu-utils" })(
  "a browser shows the guilty write in its place",
  async () => {
    const { cwd, crash } = workplace();
    await logByQemu(cwd, ["write 0 4k", "flush", "write -P 65 128k 512", "write -P 66 256k 512"]);
    const attack = `<img src=x onerror=alert(1)>`;
    const check = `echo '${attack}'; ! ${has("B", 512)} || ${has("A", 256)}`;
    await crash("explore", "base.img", "qemu.log", "--check", check, "--report", "failure.html");
    const disk = await openDisk("ram:1M", { layers: [`record:${cwd}/marks.log`] });
    for (const text of [attack, "second"]) disk.mark(text);
    await disk.close();
    await crash("show", "marks.log", "--report", "marks.html");

    const executablePath = (await outputOf("sh", ["-c", "command -v chromium"])).trim();
    const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
    onTestFinished(() => browser.close());
    const page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
    const events = [];
    page.on("request", (request) => events.push(request.url())).on("console", (message) => events.push(message.text()));
    const urls = ["marks.html", "failure.html"].map((name) => pathToFileURL(join(cwd, name)).href);
    await page.goto(urls[0]);
    expect(await page.locator("text.note").allTextContents()).toEqual([attack, "second"]);
    await page.goto(urls[1]);
    expect(events).toEqual(urls);

    expect(await page.locator("h1").textContent()).toBe("A crash after entry 3 fails the check if write 2 is lost");
    expect(await page.locator("#output").textContent()).toBe(attack);
    expect(await page.locator("#replay").textContent()).toContain("qemu.log 4:2");
    const boxesOf = (selector) =>
      page.$$eval(selector, (all) => all.map((each) => each.getBoundingClientRect().toJSON()));
    const [first, second, third] = await boxesOf("svg .write");
    const [[flush], [cut], guilty] = await Promise.all(["svg .flush", "svg .crash", "svg .guilty"].map(boxesOf));
    expect(guilty).toEqual([second]);
    const lefts = [first, flush, second, third, cut].map(({ left }) => left);
    expect(lefts).toEqual(lefts.toSorted((a, b) => a - b));
    expect(first.top > second.top && second.top > third.top).toBe(true);
    await page.setViewportSize({ width: 380, height: 700 });
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(380);
  },
);

test("the command says what volatile and faults did", async () => {
  const job = ["bench", "--name=t", "--filename=ram:1M", "--rw=write", "--bs=4k", "--layer"];
  const { stderr } = await guestio([
    ...job,
    "faults:lost-write,after=2,times=1",
    "--layer",
    "volatile:cut-after=5,cache-size=0",
  ]);
  expect(stderr).toContain("guestio: ram:1M: a write of 4096 bytes at offset 8192 was dropped\n");
  expect(stderr).toMatch(/guestio: ram:1M: a power cut with seed 0 lost or tore \d of 1 unflushed changes/);
});
