// A backend of one's own: a disk in RAM that keeps equal blocks only once.
// Serve it: guestio serve module:examples/own-backend.js,mebibytes=256 --nbd 10809
// Time it:  guestio bench --name=t --filename=module:examples/own-backend.js --rw=randwrite
import { createHash } from "node:crypto";
import { Disk } from "guestio/disk";

const BLOCK = 4096;
const ZEROES = new Uint8Array(BLOCK);

export default function openDeduplicated(_options, { mebibytes = "64" } = {}) {
  const contentByHash = new Map();
  const contentByOffset = new Map();

  function forget(offset) {
    const content = contentByOffset.get(offset);
    if (content && --content.users === 0) contentByHash.delete(content.hash);
    contentByOffset.delete(offset);
  }

  function store(offset, bytes) {
    const hash = createHash("sha256").update(bytes).digest("base64");
    const content = contentByHash.get(hash) ?? { hash, bytes, users: 0 };
    content.users++;
    forget(offset);
    contentByHash.set(hash, content);
    contentByOffset.set(offset, content);
  }

  // Disk has checked each request's bounds and alignment, and stands in for all that `supports` leaves out.
  return new Disk({
    name: "deduplicated",
    geometry: { size: Number(mebibytes) * 2 ** 20, sectorSize: BLOCK, readOnly: false, afterDiscard: "zeroes" },
    supports: ["discard"],
    submit({ kind, offset, buffers, length = buffers?.length }) {
      if (kind === "flush") return;
      for (let at = 0; at < length; at += BLOCK) {
        if (kind === "read") buffers.writeAt(at, contentByOffset.get(offset + at)?.bytes ?? ZEROES);
        if (kind === "write") store(offset + at, buffers.subrange(at, BLOCK).reader().readBytes(BLOCK));
        if (kind === "discard") forget(offset + at);
      }
    },
    close() {},
  });
}
