// TLS between us and QEMU, nbdkit and libnbd, in both directions.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { describe, expect, vi } from "vitest";
import { openDisk } from "../../entries/disk.ts";
import { testWith } from "../support/peers.ts";
import { outputOf, run } from "../support/run.ts";
import { scratchFile } from "../support/scratch.ts";
import { guestioServe, startForTest } from "../support/serve.ts";
import { tlsCredentials } from "../support/tls.ts";

const test = testWith({ openssl: "openssl", nbdkit: "nbdkit", "qemu-nbd": "qemu-utils", "qemu-io": "qemu-utils" });
const credentials = tlsCredentials();
const MiB = 2 ** 20;

/** How each program is given a kind of credentials. `folder` has those that work, and `wrong` those that must not. */
const KINDS = {
  certificates: {
    folder: "good",
    wrong: "stranger",
    ours: (folder) => ["--tls-certificates", folder],
    query: (folder) => `tls-certificates=${folder}`,
    qemu: (folder, endpoint) => `tls-creds-x509,id=tls,endpoint=${endpoint},dir=${folder}`,
    nbdkit: (folder) => [`--tls-certificates=${folder}`, "--tls-verify-peer"],
    nbdkitClient: (folder) => [`tls-certificates=${folder}`],
  },
  "pre-shared keys": {
    folder: "psk",
    wrong: "wrongPsk",
    ours: (folder) => ["--tls-psk-file", `${folder}/keys.psk`],
    query: (folder) => `tls-psk-file=${folder}/keys.psk`,
    qemu: (folder, endpoint) =>
      `tls-creds-psk,id=tls,endpoint=${endpoint},dir=${folder}${endpoint === "client" ? ",username=alice" : ""}`,
    nbdkit: (folder) => [`--tls-psk=${folder}/keys.psk`],
    nbdkitClient: (folder) => [`tls-psk=${folder}/keys.psk`, "tls-username=alice"],
  },
};

function imageOf(fill) {
  const path = scratchFile();
  writeFileSync(path, Buffer.alloc(4 * MiB, fill));
  return path;
}

async function startPeer(program, argsFor) {
  const [socket, ready] = [scratchFile("nbd.sock"), scratchFile("pid")];
  const server = startForTest(program, argsFor(socket, ready));
  await vi.waitFor(() => expect(existsSync(ready), server.output.stderr).toBe(true), { timeout: 60_000, interval: 10 });
  return socket;
}

async function expectWorks(uri, image) {
  await using disk = await openDisk(uri);
  await disk.write(MiB, Buffer.alloc(2 * MiB, "written"), { fua: true });
  const bytes = Buffer.alloc(disk.size);
  await disk.read(0, bytes);
  expect([bytes.equals(readFileSync(image)), bytes.toString("latin1", MiB, MiB + 7)]).toEqual([true, "written"]);
}

describe.for(Object.entries(KINDS))("with %s", ([, kind]) => {
  const PEERS = {
    nbdkit: (folder, image) => (socket, ready) => [
      "-f",
      "-U",
      socket,
      "-P",
      ready,
      "--tls=require",
      ...kind.nbdkit(folder),
      "file",
      image,
    ],
    "qemu-nbd": (folder, image) => (socket, ready) => [
      "-t",
      "-k",
      socket,
      "--pid-file",
      ready,
      "--object",
      kind.qemu(folder, "server"),
      "--tls-creds=tls",
      "-f",
      "raw",
      image,
    ],
  };

  test.for(Object.keys(PEERS))("our client uses %s", async (program) => {
    const [{ at }, image] = [await credentials(), imageOf("old")];
    const socket = await startPeer(program, PEERS[program](at(kind.folder), image));
    const uriWith = (folder) => `nbds+unix://alice@/?socket=${socket}&${kind.query(at(folder))}`;
    await expect(openDisk(uriWith(kind.wrong))).rejects.toThrow(/TLS/);
    await expectWorks(uriWith(kind.folder), image);
  });

  test("QEMU, in TLS 1.3 and 1.2, and nbdkit use our server", async () => {
    const [{ at }, image] = [await credentials(), imageOf(1)];
    const server = await guestioServe([image, "--nbd", "0", ...kind.ours(at(kind.folder))]);
    const { port } = new URL(server.address);
    const qemuIo = (object, ...commands) =>
      run("qemu-io", [
        ...["--object", object, "--image-opts", `driver=nbd,host=127.0.0.1,port=${port},tls-creds=tls`],
        ...commands.flatMap((command) => ["-c", command]),
      ]);
    const good = kind.qemu(at(kind.folder), "client");
    expect(await qemuIo(kind.qemu(at(kind.wrong), "client"), "write -P 9 0 4M")).toMatchObject({ status: 1 });
    expect(await qemuIo(good, "read -P 1 0 4M", "write -P 2 0 3M")).toMatchObject({ status: 0, stderr: "" });
    expect(await qemuIo(`${good},priority=NORMAL:-VERS-TLS1.3`, "read -P 2 0 3M")).toMatchObject({ status: 0 });
    expect((await run("qemu-nbd", ["--list", "-b", "127.0.0.1", "-p", port])).stderr).toMatch(/TLS/);

    const client = ["nbd", "hostname=127.0.0.1", `port=${port}`, "tls=require", ...kind.nbdkitClient(at(kind.folder))];
    const socket = await startPeer("nbdkit", (path, ready) => ["-f", "-U", path, "-P", ready, ...client]);
    await expectWorks(`nbd+unix:///?socket=${socket}`, image);
  });
});

testWith({ openssl: "openssl", "qemu-system-x86_64": "qemu-system-x86" })(
  "QEMU starts with the flags that serve prints",
  async () => {
    const { at } = await credentials();
    for (const flags of [KINDS.certificates.ours(at("good")), KINDS["pre-shared keys"].ours(at("psk"))]) {
      const { output } = await guestioServe(["ram:1M", "--nbd", scratchFile("nbd.sock"), ...flags]);
      const printed = /^QEMU flags: (.*)$/m.exec(output.stdout)[1].replace("USER", "alice");
      const qemu = `qemu-system-x86_64 -accel tcg -S -nodefaults -display none -monitor stdio ${printed}`;
      expect(await outputOf("sh", ["-c", `printf 'info block\\nquit\\n' | ${qemu}`])).toMatch(/virtio0.*nbd/);
    }
  },
);
