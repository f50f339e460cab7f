// Cases that once failed, as the fuzzer shrank them.
import { expect, test } from "vitest";
import { installOracles, withOracles } from "../src/runner/oracles.ts";
import { loadTarget } from "../src/targets.ts";

const layout = [{ gpa: 0, size: 16384, backing: "aligned", readOnly: false }];
const page = (number) => [{ offset: 0, length: 4096, pages: [number] }];
const stack = {
  size: 131072,
  requestUnit: 512,
  medium: { kind: "ram", sectorSize: 512 },
  canLosePower: false,
  seed: 0,
};
const qcow2 = { kind: "qcow2", clusterSize: 65536, refcountBits: 16, isVersion2: false, cacheSize: 1048576 };

const FOUND = {
  disk: {
    "a VHD is made on a disk whose small sectors are emulated": {
      stack: {
        ...stack,
        medium: { kind: "ram", sectorSize: 4096 },
        layers: [
          { kind: "sector-size", sectorSize: 512 },
          { kind: "vhd", type: "dynamic" },
        ],
      },
      layout,
      steps: [],
    },
    "a VHD is made on a disk that cannot shrink": {
      stack: { ...stack, layers: [qcow2, { kind: "vhd", type: "dynamic" }] },
      layout,
      steps: [],
    },
  },
  "job-file": {
    "an error does not pass on the escape sequence in a job's name": [
      { heading: "global", settings: ["size=${SIZE}", "bs=4k,8k"] },
      { heading: "\x1B[2J", settings: ["rw=randrw"] },
    ],
  },
  recovery: {
    "a stack that is too small behind vhost-user is built again with more room": {
      stack: ["vhost-user", "qcow2 with a backing file", "vhost-user", "vhdx"],
      rounds: 15,
      seed: 378150885,
    },
    "a bitmap is checked in an image whose growth was lost": {
      stack: ["qcow2 with a dirty bitmap", "qcow2"],
      rounds: 18,
      seed: 194546895,
    },
    "a fixed VHD on a stripe keeps its footer": { stack: ["stripe", "vhd"], rounds: 6, seed: 1669344586 },
    "a backup releases its buffer if old data cannot be read": {
      stack: ["snapshots, backups and moves"],
      rounds: 13,
      seed: 1539141775,
    },
    "a backup is compared beyond the start of a long write": {
      stack: ["snapshots, backups and moves", "luks", "vhd", "qcow2 with a backing file"],
      rounds: 8,
      seed: 1996157092,
    },
    "a snapshot waits until a move's draft is gone": {
      stack: ["snapshots, backups and moves"],
      rounds: 20,
      seed: 1390067575,
    },
    "an overlay keeps its journal after a resize that failed but landed": {
      stack: ["overlay on a cache"],
      rounds: 18,
      seed: 112781162,
    },
    "an overlay's header is durable before its file is cut": {
      stack: ["overlay in a file"],
      rounds: 10,
      seed: 1166908659,
    },
    "crypt grows into room that a failed growth has left": {
      stack: ["qcow2", "luks", "qcow2", "slice"],
      rounds: 17,
      seed: 817842988,
    },
    "a snapshot follows a resize that failed but landed": {
      stack: ["snapshots, backups and moves"],
      rounds: 7,
      seed: 1553920544,
    },
    "an unfinished snapshot's name stays removed, though the removal reported a failure": {
      stack: ["snapshots, backups and moves"],
      rounds: 18,
      seed: 975326762,
    },
    "a snapshot is not written to while it is unknown whether its rename happened": {
      stack: ["snapshots, backups and moves", "nbd"],
      rounds: 18,
      seed: 88403660,
    },
    "a long check over vhost-user is not taken for a hang": {
      stack: ["vhost-user", "qcow2 with a dirty bitmap", "crypt", "qcow2 with a dirty bitmap"],
      rounds: 14,
      seed: 911693112,
    },
    "a qcow2 grows its L1 table past clusters that a crash left counted": {
      stack: ["qcow2"],
      rounds: 6,
      seed: 1312494913,
    },
  },
  nbd: {
    "a read into a hole fails alone": {
      kind: "both ours",
      sectorSize: 512,
      sequence: {
        layout,
        requests: [
          { kind: "read", ranges: page(7), offset: 0, overtakes: false },
          { kind: "write", ranges: page(1), fua: false, offset: 8192, overtakes: true },
          { kind: "flush", overtakes: false },
        ],
      },
    },
  },
};

installOracles();

for (const [target, cases] of Object.entries(FOUND)) {
  test.each(Object.entries(cases))(`${target}: %s`, async (_, description) => {
    const property = await loadTarget(target);
    expect(await withOracles(async () => property.run([description]))).toBeNull();
  });
}
