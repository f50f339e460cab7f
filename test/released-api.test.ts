// Backends and subclasses that know only `submit` and promises, under the front ends that reuse their requests.
import { expect, test } from "vitest";
import { Disk, delay, openDisk, slice } from "../entries/disk.ts";
import { openNbd, serveNbd } from "../entries/nbd.ts";
import { connectVhostUser, serveVhostUser } from "../entries/virtio.ts";
import { runJob } from "../entries/workload.ts";
import { scratchFile } from "./support/scratch.ts";

const BLOCK = 4096;
const BLOCKS = 24;
const GEOMETRY = { size: BLOCKS * BLOCK, sectorSize: 512, readOnly: false };
const OFFSETS = Array.from({ length: BLOCKS }, (_, block) => block * BLOCK);

const fieldsOf = ({ kind, offset, buffers, fua }) => ({ kind, offset, fua, length: buffers?.length });

/** Keeps each request beside what it said when it came. */
class Trace {
  entries = [];

  keep(request) {
    this.entries.push({ request, atFirst: fieldsOf(request) });
  }

  expectComplete() {
    const { entries } = this;
    expect(entries.map(({ request }) => fieldsOf(request))).toEqual(entries.map(({ atFirst }) => atFirst));
    for (const kind of ["write", "read"]) {
      const offsets = entries.filter(({ request }) => request.kind === kind).map(({ request }) => request.offset);
      expect(offsets.toSorted((one, other) => one - other)).toEqual(OFFSETS);
    }
  }
}

/** The lengths differ, so that buffers that were used again would show. */
async function writeAndRead(client) {
  const bytesAt = (offset) => new Uint8Array(512 * (1 + ((offset / BLOCK) % 8)));
  for (const offset of OFFSETS) await client.write(offset, bytesAt(offset));
  await Promise.all(OFFSETS.map((offset) => client.read(offset, bytesAt(offset))));
  await client.close();
}

const FRONT_ENDS = {
  async "virtio-blk"(disk) {
    const socket = scratchFile("disk.sock");
    const server = await serveVhostUser(disk, socket);
    await writeAndRead(await connectVhostUser(socket)).finally(() => server.close());
  },
  async NBD(disk) {
    const server = await serveNbd({ "": disk }, { socket: scratchFile("disk.sock") });
    await writeAndRead(await openNbd(server.uri)).finally(() => server.close());
  },
  async "the load generator"(disk) {
    for (const rw of ["write", "read"]) await runJob(disk, { rw, bs: BLOCK, iodepth: 4 });
  },
};

const tracingBackend = (trace) => ({ geometry: GEOMETRY, submit: async (request) => trace.keep(request), close() {} });

const TRACERS = {
  "a backend": (trace) => new Disk(tracingBackend(trace)),
  "a backend under built-in layers": (trace) => delay(slice(new Disk(tracingBackend(trace)), {}), { flush: 1 }),
  "a backend that has a start of its own"(trace) {
    const start = () => expect.unreachable("start is the backend's own business");
    return new Disk({ ...tracingBackend(trace), start });
  },
  async "a subclass that overrides submit"(trace) {
    const inner = await openDisk(`ram:${GEOMETRY.size}`);
    class Traced extends Disk {
      submit(request) {
        trace.keep(request);
        return super.submit(request);
      }
    }
    return new Traced({ geometry: GEOMETRY, submit: (request) => inner.submit(request), close: () => inner.close() });
  },
  "a subclass with members named start and inner"(trace) {
    class Window extends Disk {
      start = 4096;
      inner = "its own";
    }
    return new Window(tracingBackend(trace));
  },
  async "a disk whose submit was replaced"(trace) {
    const disk = await openDisk(`ram:${GEOMETRY.size}`);
    const submit = disk.submit.bind(disk);
    disk.submit = (request) => {
      trace.keep(request);
      return submit(request);
    };
    return disk;
  },
};

for (const [frontEnd, drive] of Object.entries(FRONT_ENDS)) {
  test.each(Object.entries(TRACERS))(`under ${frontEnd}, %s sees every request, and none changes`, async (_, open) => {
    const trace = new Trace();
    await using disk = await open(trace);
    await drive(disk);
    trace.expectComplete();
  });
}

test.each(["ram:1M", "null:1M"])("the methods of %s give native promises, and never throw", async (source) => {
  const disk = await openDisk(source, { layers: ["slice:start=512"] });
  const bytes = new Uint8Array(512);
  const served = [
    disk.read(0, bytes),
    disk.write(0, bytes),
    disk.flush(),
    disk.discard(0, 512),
    disk.writeZeroes(0, 512),
    disk.extents(),
    disk.submit({ kind: "flush" }),
  ];
  const refused = [disk.read(1, bytes), disk.write(0, "text"), disk.resize(-1), disk.submit({ kind: "trim" })];
  const all = [...served, ...refused];
  for (const promise of all) expect(Object.getPrototypeOf(promise)).toBe(Promise.prototype);
  expect((await Promise.allSettled(all)).map(({ status }) => status)).toEqual(
    all.map((promise) => (refused.includes(promise) ? "rejected" : "fulfilled")),
  );
  expect(Object.getPrototypeOf(disk.close())).toBe(Promise.prototype);
});
