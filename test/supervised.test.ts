// `serve` under whoever starts it: its own --run, libnbd's tools, and systemd's.
import { chmodSync, existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { testWith } from "./support/peers.ts";
import { CHECKOUT, COMMAND, guestio, outputOf, run } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";
import { guestioServe, printed, startForTest } from "./support/serve.ts";

const SERVE = [process.execPath, COMMAND, "serve"];
const withLibnbd = testWith({ nbdcopy: "libnbd-bin" });
const withSystemd = testWith({ "systemd-socket-activate": "systemd", "systemd-analyze": "systemd", socat: "socat" });
const CONTENT = "0123456789abcdef".repeat(64);

function folderWithDisk() {
  const cwd = scratchFolder();
  for (const name of ["disk.img", "copy.img"]) writeFileSync(`${cwd}/${name}`, CONTENT);
  return cwd;
}

withLibnbd("a client that starts the server has standard output to itself", async () => {
  const copy = await outputOf("nbdcopy", ["--", "[", ...SERVE, "disk.img", "]", "-"], { cwd: folderWithDisk() });
  expect(copy).toBe(CONTENT);
});

withLibnbd("--run serves on a private socket, flushes, cleans up and ends with the command's status", async () => {
  const cwd = folderWithDisk();
  await guestio(["image", "create", "disk.qcow2", "1k"], { cwd });
  const command = 'nbdcopy disk.img "$uri" && test -S "$unixsocket" && printf %s "$unixsocket"; exit 7';
  const { status, stdout } = await guestio(["serve", "disk.qcow2", "--run", command], { cwd });
  expect(status).toBe(7);
  expect(stdout).toMatch(/^\/.*\/nbd\.sock$/);
  expect(existsSync(stdout.replace(/nbd\.sock$/, ""))).toBe(false);
  expect((await guestio(["image", "compare", "disk.img", "disk.qcow2"], { cwd })).status).toBe(0);
});

test("--run gives the port and the export's name, and passes a signal on", async () => {
  const args = [
    "ram:1M",
    "--nbd",
    "0",
    "--export-name",
    "a b",
    "--run",
    'echo "$port,$exportname,$uri"; exec sleep 100',
  ];
  const server = startForTest(process.execPath, [COMMAND, "serve", ...args]);
  await printed(server, "stdout", /^(\d+),a b,nbd:\/\/127\.0\.0\.1:\1\/a%20b\n/);
  expect((await server.stop()).status).toBe(143);
});

withSystemd.each([
  ["--nbd", (path) => `nbd+unix:///?socket=${path}`],
  ["--vhost-user", (path) => `vhost-user:${path}`],
])(
  "%s takes systemd's socket, tells it when it is ready and stopping, and leaves the socket",
  async (flag, sourceOf) => {
    const cwd = folderWithDisk();
    const [socket, name] = [`${cwd}/disk.sock`, `${cwd}/notify`];
    const isAbstract = flag === "--nbd";
    const notices = startForTest("socat", ["-d", "-d", "-u", `${isAbstract ? "ABSTRACT" : "UNIX"}-RECV:${name}`, "-"]);
    await printed(notices, "stderr", /starting data transfer loop/);
    const setting = `NOTIFY_SOCKET=${isAbstract ? "@" : ""}${name}`;
    const server = startForTest(
      "systemd-socket-activate",
      ["-l", socket, "-E", setting, ...SERVE, "disk.img", flag, "disk.sock"],
      { cwd },
    );
    await printed(server, "stderr", /Listening on/);
    const { ino } = statSync(socket);
    expect((await guestio(["image", "compare", "copy.img", sourceOf(socket)], { cwd })).status).toBe(0);
    expect(await server.stop()).toMatchObject({ status: 0, stdout: "" });
    await printed(notices, "stdout", /^READY=1STOPPING=1$/);
    expect(statSync(socket).ino).toBe(ino);
  },
);

withSystemd("a TCP port from systemd serves NBD", async () => {
  const free = await guestioServe(["ram:1M", "--nbd", "0"]);
  await free.stop();
  const cwd = folderWithDisk();
  const server = startForTest("systemd-socket-activate", ["-l", new URL(free.address).host, ...SERVE, "disk.img"], {
    cwd,
  });
  await printed(server, "stderr", /Listening on/);
  expect((await guestio(["image", "compare", "copy.img", free.address], { cwd })).status).toBe(0);
});

withSystemd(
  "the control socket and the metrics' port can be systemd's, unless every user could take control",
  async () => {
    const free = await guestioServe(["ram:1M", "--nbd", "0"]);
    await free.stop();
    const { host } = new URL(free.address);
    async function activate(mode) {
      const cwd = folderWithDisk();
      const sockets = [host, `${cwd}/ctl.sock`, `${cwd}/disk.sock`].flatMap((address) => ["-l", address]);
      const args = [...sockets, ...SERVE, "disk.img", "--control", "ctl.sock", "--metrics", host];
      const server = startForTest("systemd-socket-activate", args, { cwd });
      await printed(server, "stderr", /Listening on .*disk\.sock/);
      chmodSync(`${cwd}/ctl.sock`, mode);
      return { server, ...(await guestio(["ctl", "ctl.sock", "--disk", "default", "status"], { cwd })) };
    }
    const { server, stdout } = await activate(0o600);
    expect(stdout).toContain("disk.sock, 0 clients");
    expect(await (await fetch(`http://${host}/metrics`)).text()).toContain(
      'guestio_disk_size_bytes{disk="default"} 1024',
    );
    await server.stop();
    await printed((await activate(0o666)).server, "stderr", /every user could control the server/);
  },
);

test("a descriptor that is no listening socket is refused, and another process's are ignored", async () => {
  const serve = (pid) =>
    run("sh", ["-c", `LISTEN_FDS=1 LISTEN_PID=${pid} exec "$@" 3</dev/null`, "sh", ...SERVE, "ram:1M"]);
  expect((await serve("$$")).stderr).toMatch(/^guestio: socket activation: descriptor 3 is not listening/);
  expect((await serve("1")).stderr).toMatch(/^guestio: say where to serve/);
});

withSystemd("systemd accepts the manual's units", async () => {
  const cwd = scratchFolder();
  const units = [...readFileSync(`${CHECKOUT}docs/serve.md`, "utf8").matchAll(/^```ini\n# (.*?)\n(.*?)^```/gms)];
  for (const [, name, text] of units) writeFileSync(`${cwd}/${name}`, text.replace("/usr/local/bin/guestio", COMMAND));
  expect(units).toHaveLength(2);
  const result = await run("systemd-analyze", ["verify", ...units.map(([, name]) => `${cwd}/${name}`)]);
  expect(result).toMatchObject({ status: 0, stderr: "" });
});

test.each([
  [[], 0o600],
  [["--socket-mode", "0666"], 0o666],
  [["--socket-group", String(process.getgid())], 0o660],
])("with %j each socket has its mode", async (flags, mode) => {
  const cwd = scratchFolder();
  await guestioServe(["ram:1M", "--nbd", "a.sock", "--vhost-user", "b.sock", ...flags], { cwd });
  expect(["a", "b"].map((name) => statSync(`${cwd}/${name}.sock`).mode & 0o777)).toEqual([mode, mode]);
});

test.runIf(process.getuid() === 0)("a socket's group can be given by name", async () => {
  const cwd = scratchFolder();
  await guestioServe(["ram:1M", "--nbd", "a.sock", "--socket-group", "disk"], { cwd });
  expect(await outputOf("stat", ["-c", "%G", "a.sock"], { cwd })).toBe("disk\n");
});

test.each([
  [["a.sock", "--socket-mode", "rw"], /takes three octal digits/],
  [["a.sock", "--socket-group", "no such group"], /there is no group "no such group"/],
  [["0", "--socket-mode", "660"], /are for a Unix socket/],
])("--nbd %j is refused, and leaves no socket", async (flags, message) => {
  const cwd = scratchFolder();
  const { status, stderr } = await guestio(["serve", "ram:1M", "--nbd", ...flags], { cwd });
  expect([status, existsSync(`${cwd}/a.sock`)]).toEqual([2, false]);
  expect(stderr).toMatch(message);
});
