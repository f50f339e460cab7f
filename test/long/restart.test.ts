// A guest under each QEMU, attached by the flags that `serve` prints, while its server is killed and replaced.
import { execFileSync } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect } from "vitest";
import { bootGuest, QEMUS, testWithGuest } from "../support/guest.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe, printed } from "../support/serve.ts";

const BLOCK = 64 * 1024;
const BLOCKS = 16;
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");

/** The words of the printed flags, as a shell reads them. */
function flagsOf({ output }) {
  const [, line] = /^QEMU flags: (.*)$/m.exec(output.stdout);
  return execFileSync("sh", ["-c", `printf '%s\\n' ${line}`], { encoding: "utf8" })
    .trimEnd()
    .split("\n");
}

/** Serves a new image. The first server never ends a write to the second half of the sample. */
async function diskOver(flag, env) {
  const folder = scratchFolder();
  const [image, socket, layer] = ["disk.img", "disk,1.sock", "hold.mjs"].map((name) => join(folder, name));
  writeFileSync(image, "");
  truncateSync(image, 2 * BLOCK * BLOCKS);
  writeFileSync(
    layer,
    `import { backendOver, Disk } from "${new URL("../../dist/disk.js", import.meta.url)}";
    export default (inner) => new Disk(backendOver(inner, {
      submit: (request) => request.kind === "write" && request.offset >= ${(BLOCK * BLOCKS) / 2}
        ? new Promise(() => console.error("holding"))
        : inner.submit(request),
    }));`,
  );
  const serve = (...more) => guestioServe([image, flag, socket, ...more], { env });
  return { image, serve, first: await serve("--layer", `module:${layer}`) };
}

for (const [name, qemu] of Object.entries(QEMUS)) {
  const test = testWithGuest({}, qemu);

  test(`under the ${name} QEMU, a guest outlives its servers`, { timeout: 600_000 }, async () => {
    const env = qemu === QEMUS.host ? process.env : { ...process.env, PATH: `${dirname(qemu)}:${process.env.PATH}` };
    const disks = await Promise.all(["--vhost-user", "--nbd"].map((flag) => diskOver(flag, env)));
    const sample = randomBytes(BLOCK * BLOCKS);
    const hardware = ["-accel", "tcg", ...disks.flatMap(({ first }) => flagsOf(first))];
    const guest = await bootGuest({ qemu, hardware, files: { sample } });
    const forEach = (command) => guest.run(`for d in vda vdb; do ${command}; done`);

    const write = `dd if=/sample of=/dev/$d bs=${BLOCK} oflag=direct conv=fsync status=none`;
    await forEach(`set +e; (${write}; echo $? >/tmp/done.$d) >/dev/null 2>&1 & :`);
    const [vhostUser] = await Promise.all(
      disks.map(async ({ first, serve }) => {
        await printed(first, "stderr", /holding/);
        await first.stop("SIGKILL");
        return serve();
      }),
    );
    expect(await forEach("until [ -s /tmp/done.$d ]; do sleep 0.2; done; cat /tmp/done.$d")).toBe("0\n0");
    expect(vhostUser.output.stderr).toContain("resumes requests in flight: 1");
    const sums = await forEach(
      `dd if=/dev/$d bs=${BLOCK} count=${BLOCKS} iflag=direct status=none | md5sum | cut -c1-32`,
    );
    expect(sums.split("\n")).toEqual([md5(sample), md5(sample)]);
    for (const { image } of disks) expect(md5(readFileSync(image).subarray(0, sample.length))).toBe(md5(sample));

    truncateSync(disks[0].image, 4 * sample.length);
    vhostUser.child.kill("SIGHUP");
    await printed(vhostUser, "stderr", /the guest is told/);
    await guest.run(`until grep -qx ${(4 * sample.length) / 512} /sys/block/vd?/size; do sleep 0.2; done`);
    await guest.powerOff();
  });
}
