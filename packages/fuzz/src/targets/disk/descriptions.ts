import { ENGINE_NAMES } from "@guestio/disk";
import { diskRequests, layoutsForRequests, mostly, plain, rarely, upTo } from "@guestio/testing";
import fc from "fast-check";
import { kind, type ValueOf } from "../values.ts";

const sectorSize = mostly(fc.constant(512), fc.constant(4096));

const medium = mostly(
  plain({ kind: kind("ram"), sectorSize }),
  plain({
    kind: kind("file"),
    sectorSize,
    engine: fc.constantFrom(...ENGINE_NAMES),
    direct: fc.boolean(),
  }),
  3,
);

const qcow2 = {
  clusterSize: fc.constantFrom(65536, 512, 1024, 4096),
  refcountBits: fc.constantFrom(16, 1, 4, 64),
  isVersion2: rarely(),
  cacheSize: fc.constantFrom(2 ** 20, 0),
};

const layer = fc.oneof(
  { weight: 4, arbitrary: plain({ kind: kind("qcow2"), ...qcow2 }) },
  { weight: 2, arbitrary: plain({ kind: kind("vhd"), type: mostly(fc.constant("dynamic"), fc.constant("fixed")) }) },
  { weight: 1, arbitrary: plain({ kind: kind("slice"), start: fc.constantFrom(0, 4096, 2 ** 32) }) },
  {
    weight: 1,
    arbitrary: plain({ kind: kind("stripe"), disks: fc.constantFrom(2, 3), chunkSize: fc.constantFrom(65536, 4096) }),
  },
  { weight: 1, arbitrary: plain({ kind: kind("crypt"), sectorSize, allowDiscards: fc.boolean() }) },
  { weight: 1, arbitrary: plain({ kind: kind("sector-size"), sectorSize: fc.constantFrom(512, 4096) }) },
  { weight: 1, arbitrary: plain({ kind: fc.constantFrom("delay", "throttle", "faults", "volatile") }) },
);

/** What goes on top of a disk that holds data already, and takes the writes from then on. */
const cover = fc.oneof(
  plain({ kind: kind("qcow2"), ...qcow2 }),
  plain({ kind: fc.constantFrom("overlay", "file-overlay") }),
);

const event = fc.oneof(
  plain({ kind: kind("reopen") }),
  plain({ kind: kind("power-cut"), seed: fc.nat(999), requestsIntoFlush: fc.nat(12) }),
  plain({ kind: kind("power-cut"), seed: fc.nat(999), requestsIntoFlush: fc.constant(99) }),
  plain({ kind: kind("fail"), afterRequests: fc.nat(10) }),
  plain({ kind: kind("cover"), cover }),
  plain({ kind: kind("resize"), by: fc.constantFrom(4096, -4096, 69632, -69632, 2 ** 21) }),
);

const SIZES = [2 ** 17, 2 ** 21 + 69632, 2 ** 32 + 69632];

export const cases = plain({
  size: fc.constantFrom(...SIZES),
  requestUnit: sectorSize,
  medium,
  /** Under the layers, a cache that a power cut empties. Without it, requests reach the medium with their buffers. */
  canLosePower: fc.boolean(),
  smallBouncePools: fc.boolean(),
  /** It decides the order in which requests complete. */
  seed: fc.nat(999),
  /** Innermost first. */
  layers: upTo(3, layer),
}).chain((stack) => {
  const constraints = { size: stack.size, sectorSize: stack.requestUnit, maxLength: 32768 };
  return layoutsForRequests(constraints).chain((layout) =>
    plain({
      stack: fc.constant(stack),
      layout: fc.constant(layout),
      steps: upTo(40, mostly(diskRequests(layout, constraints), event, 6)),
    }),
  );
});

export type Case = ValueOf<typeof cases>;
export type Layer = ValueOf<typeof layer>;
export type Cover = ValueOf<typeof cover>;
