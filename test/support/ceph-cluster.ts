// A real Ceph cluster of one monitor and one OSD, on loopback, with authentication and with its data in memory.
import { type ChildProcess, execFile, spawn } from "node:child_process";
import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";

export const CEPH_PROGRAMS = { "ceph-mon": "ceph-mon", "ceph-osd": "ceph-osd", rbd: "ceph-common" };

const CAPABILITIES = {
  "mon.": { mon: "allow *" },
  "osd.0": { mon: "allow profile osd", osd: "allow *" },
  "client.admin": { mon: "allow *", osd: "allow *" },
  "client.guest": { mon: "profile rbd", osd: "profile rbd pool=rbd" },
  "client.reader": { mon: "profile rbd", osd: "profile rbd-read-only pool=rbd" },
};

export interface CephCluster {
  /** The path of its configuration, for `CEPH_CONF` or `conf=`. It names the monitor and every user's key. */
  readonly conf: string;
  readonly osd: ChildProcess;
  /** Runs one of Ceph's programs on this cluster, and gives what it printed. */
  run(program: string, ...args: string[]): Promise<string>;
  stop(): void;
}

/** A key is its type, the time of its making, its length, and 16 random bytes. */
export const newKey = () =>
  Buffer.concat([Buffer.from([1, 0]), Buffer.alloc(8), Buffer.from([16, 0]), randomBytes(16)]).toString("base64");

async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

const section = (name: string, lines: string[]) => `[${name}]\n${lines.join("\n")}\n`;

/** It has the pool `rbd`, and the users `admin`, `guest` and `reader`. It ends with this process, if not before. */
export async function startCeph(): Promise<CephCluster> {
  const folder = mkdtempSync(join(tmpdir(), "guestio-ceph-"));
  const [conf, keyring] = [join(folder, "ceph.conf"), join(folder, "keyring")];
  const fsid = randomUUID();
  const monitor = `[v2:127.0.0.1:${await freePort()}]`;
  const users = Object.entries(CAPABILITIES).map(([user, capabilities]) =>
    section(user, [`key = ${newKey()}`, ...Object.entries(capabilities).map(([of, what]) => `caps ${of} = "${what}"`)]),
  );
  writeFileSync(keyring, users.join(""));
  writeFileSync(
    conf,
    section("global", [
      `fsid = ${fsid}`,
      `mon_host = ${monitor}`,
      `keyring = ${keyring}`,
      "public_addr = 127.0.0.1",
      "cluster_addr = 127.0.0.1",
      `run_dir = ${folder}`,
      `crash_dir = ${folder}`,
      "osd_pool_default_size = 1",
      "osd_pool_default_pg_autoscale_mode = off",
    ]) +
      section("mon", [
        `mon_data = ${folder}/mon`,
        `log_file = ${folder}/mon.log`,
        `mon_cluster_log_file = ${folder}/cluster.log`,
        "mon_data_avail_crit = 0",
        // Each change of the cluster's map would otherwise wait for a second.
        "paxos_propose_interval = 0.05",
      ]) +
      section("osd", [
        `osd_data = ${folder}/osd`,
        `log_file = ${folder}/osd.log`,
        "osd_objectstore = memstore",
        `memstore_device_bytes = ${2 ** 33}`,
        "osd_class_update_on_start = false",
      ]),
  );
  const env = { ...process.env, CEPH_CONF: conf, CEPH_ARGS: "" };
  // With only the variable, a program that finds the file gone would ask DNS for monitors.
  const run = async (program: string, ...args: string[]) =>
    (await promisify(execFile)(program, ["--conf", conf, ...args], { env, timeout: 120_000, killSignal: "SIGKILL" }))
      .stdout;
  const daemons: ChildProcess[] = [];
  function launch(program: string, id: string): ChildProcess {
    const daemon = spawn(program, ["--conf", conf, "--id", id, "--foreground"], { env, stdio: "ignore" });
    daemon.unref();
    daemons.push(daemon);
    return daemon;
  }
  function stop(): void {
    process.off("exit", stop);
    for (const daemon of daemons) daemon.kill("SIGKILL");
    rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  }
  process.on("exit", stop);

  try {
    for (const name of ["mon", "osd"]) mkdirSync(join(folder, name));
    await run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", monitor, join(folder, "monmap"));
    await run("ceph-mon", "--id", "a", "--mkfs", "--monmap", join(folder, "monmap"), "--keyring", keyring);
    launch("ceph-mon", "a");
    await run("ceph", "osd", "create");
    await run("ceph-osd", "--id", "0", "--mkfs");
    const osd = launch("ceph-osd", "0");
    await run("ceph", "osd", "pool", "create", "rbd", "8");
    await run("rbd", "pool", "init", "rbd");
    return { conf, osd, run, stop };
  } catch (error) {
    stop();
    throw error;
  }
}
