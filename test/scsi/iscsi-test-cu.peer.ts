// libiscsi's conformance suite, run in a guest on the SCSI generic devices: `npm run test:scsi`.
import { truncateSync, writeFileSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { backendOver, Disk, openDisk } from "../../entries/disk.ts";
import { ScsiDisk, ScsiTarget } from "../../entries/scsi.ts";
import { serveVhostUserScsi } from "../../entries/virtio.ts";
import { bootGuest, SCSI_MODULES, testWithGuest } from "../support/guest.ts";
import { outputOf } from "../support/run.ts";
import { scratchFile } from "../support/scratch.ts";

const test = testWithGuest({ "iscsi-test-cu": "libiscsi-bin" });

/** docs/scsi.md gives the reason for each. */
const KNOWN_FAILURES = ["SCSI.GetLBAStatus.UnmapSingle", "SCSI.WriteSame16.Unmap"];

/** The suite counts a test that it skips as passed, so its messages decide. */
function outcomeOf(output) {
  const [, ran, failed] = /^ +tests +\d+ +(\d+) +\d+ +(\d+)/m.exec(output) ?? [];
  if (ran !== "1" || failed !== "0") return { outcome: "failed", detail: output };
  const skipped = /\[SKIPPED\] *(.*)/.exec(output.slice(output.indexOf("  Test: ")));
  return skipped ? { outcome: "skipped", detail: skipped[1] } : { outcome: "passed" };
}

test("iscsi-test-cu passes, but for the known failures", { timeout: 3_600_000 }, async () => {
  const [file, socket] = [scratchFile("disk.img"), scratchFile("socket")];
  writeFileSync(file, "");
  truncateSync(file, 2 ** 30);
  const stored = await openDisk(file);
  // Some tests run only where a physical block has several logical ones.
  const disks = [
    new Disk(backendOver(stored, { geometry: () => ({ physicalSectorSize: 4096 }) })),
    await openDisk("null:64M", { readOnly: true }),
  ];
  const units = disks.map((disk, lun) => new ScsiDisk(disk, { serial: `conformance-${lun}` }));
  const server = await serveVhostUserScsi(new ScsiTarget(units), socket);
  onTestFinished(async () => {
    await server.close();
    for (const disk of disks) await disk.close();
  });
  const guest = await bootGuest({
    hardware: [
      ...["-accel", "tcg", "-machine", "q35,memory-backend=ram", "-m", "512M"],
      ...["-object", "memory-backend-memfd,id=ram,size=512M,share=on"],
      ...["-chardev", `socket,id=scsi,path=${socket}`, "-device", "vhost-user-scsi-pci,chardev=scsi"],
    ],
    modules: SCSI_MODULES,
    programs: ["iscsi-test-cu"],
  });
  await guest.run("until [ -e /dev/sg1 -a -e /dev/sdb ]; do sleep 0.2; done");

  const names = (await outputOf("iscsi-test-cu", ["--list"])).match(/^SCSI\.\w+\.\S+$/gm);
  const results = [];
  for (const name of names.filter((each) => each.includes(process.env.ONLY ?? ""))) {
    const device = name.startsWith("SCSI.ReadOnly.") ? "/dev/sg1" : "/dev/sg0";
    const output = await guest.run(`/usr/bin/iscsi-test-cu --dataloss --test=${name} ${device} || true`);
    results.push({ name, ...outcomeOf(output) });
  }

  const having = (wanted) => results.filter(({ outcome }) => outcome === wanted);
  const lines = [...having("skipped"), ...having("failed")].map(
    ({ name, outcome, detail }) => `${outcome} ${name}: ${detail.slice(0, 1500)}`,
  );
  const counts = ["passed", "skipped", "failed"].map((outcome) => `${having(outcome).length} ${outcome}`);
  console.log([...lines, `${results.length} tests: ${counts.join(", ")}`].join("\n"));
  expect(having("passed").length).toBeGreaterThan(0);
  const known = KNOWN_FAILURES.filter((name) => results.some((result) => result.name === name));
  expect(having("failed").map(({ name }) => name)).toEqual(known);
});
