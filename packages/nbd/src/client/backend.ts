import {
  type Completion,
  type CompletionBackend,
  DiskError,
  type DiskFeature,
  type DiskGeometry,
  type DiskRequest,
  type ExtentsRequest,
  follow,
  promiseOf,
  type ReadRequest,
  roundDown,
  type WriteRequest,
} from "@guestio/disk";
import { Command, CommandFlag, ExportFlag, MAX_PAYLOAD } from "../protocol.ts";
import type { ClientConnection } from "./connection.ts";
import type { ClientRequest } from "./exchange.ts";
import type { ExportTerms } from "./handshake.ts";
import type { Link } from "./link.ts";
import { Transfer } from "./transfer.ts";
import { UnflushedWrites } from "./unflushed-writes.ts";

type Feature = Exclude<DiskFeature, "resize">;

const USUAL_SECTOR = 512;
const LARGEST_PHYSICAL_SECTOR = 4096;
/** For commands without data. Their length has 32 bits, which some servers take as signed. */
const MAX_RANGE = 2 ** 30;
const FLUSH: ClientRequest = { command: Command.flush, flags: 0, offset: 0, length: 0 };

export class NbdBackend implements CompletionBackend<Feature> {
  readonly name: string;
  geometry: DiskGeometry;
  readonly supports: Feature[] = ["fua"];
  readonly maxTransfer: number;
  readonly engine = "nbd";
  readonly #link: Link;
  readonly #unflushed = new UnflushedWrites<ClientConnection>();
  readonly #spareTransfers: Transfer[] = [];

  constructor(name: string, link: Link, readOnly: boolean) {
    const { limits, allocationContext } = link.terms;
    this.name = name;
    this.#link = link;
    this.geometry = geometryOf(link.terms, readOnly || this.#offers(ExportFlag.readOnly));
    this.maxTransfer = roundDown(Math.min(limits.maximum, MAX_PAYLOAD), this.geometry.sectorSize);
    if (this.#offers(ExportFlag.trim)) this.supports.push("discard");
    if (this.#offers(ExportFlag.writeZeroes)) this.supports.push("writeZeroes");
    if (allocationContext !== undefined) this.supports.push("extents");
  }

  get bytesBounced(): number {
    return this.#link.copies.bytesBounced;
  }

  start(request: DiskRequest<Feature>, completion: Completion): void {
    if (request.kind !== "read" && request.kind !== "write") follow(this.#serveWithoutData(request), completion);
    else if (request.kind === "read" || !request.fua) this.#newTransfer().start(request, 0, completion);
    else if (this.#offers(ExportFlag.fua)) this.#newTransfer().start(request, CommandFlag.fua, completion);
    else follow(this.#writeThenFlush(request), completion);
  }

  /** NBD tells an export's size only in the handshake, so growth shows once the client has reconnected. */
  refreshSize(): void {
    this.#link.refreshSize();
    this.geometry = { ...this.geometry, size: roundDown(this.#link.terms.size, this.geometry.sectorSize) };
  }

  close(): Promise<void> {
    return this.#link.close();
  }

  /** Makes durable what an earlier client wrote, whose loss nobody could report. If that fails, the next flush does. */
  async flushInherited(): Promise<void> {
    if (this.geometry.readOnly || !this.#offers(ExportFlag.flush)) return;
    this.#unflushed.add(this.#link.connection);
    const isKept = await this.#unflushed.flush(() => this.#link.send(FLUSH)).catch(() => false);
    if (!isKept) this.#unflushed.lose();
  }

  #newTransfer(): Transfer {
    return this.#spareTransfers.pop() ?? new Transfer(this.#link, this.#onTransferEnd);
  }

  readonly #onTransferEnd = (transfer: Transfer, succeededOn: ClientConnection | undefined): void => {
    // A write that failed may have landed, and an image that finds it there relies on it.
    if (transfer.command === Command.write && (transfer.flags === 0 || !succeededOn)) {
      this.#unflushed.add(succeededOn ?? this.#link.connection);
    }
    this.#spareTransfers.push(transfer);
  };

  async #serveWithoutData(request: Exclude<DiskRequest<Feature>, ReadRequest | WriteRequest>): Promise<void> {
    switch (request.kind) {
      case "flush":
        return this.#flush();
      case "discard":
        // A discard promises nothing, so none can be lost.
        for (const part of partsOf(request)) await this.#link.send({ command: Command.trim, flags: 0, ...part });
        return;
      case "writeZeroes": {
        const flags = request.keepAllocated ? CommandFlag.noHole : 0;
        for (const part of partsOf(request)) {
          await this.#writeZeroes({ command: Command.writeZeroes, flags, ...part }, request.fua);
        }
        return;
      }
      case "extents":
        return this.#extents(request);
      default:
        return request satisfies never;
    }
  }

  #offers(flag: number): boolean {
    return (this.#link.terms.flags & flag) !== 0;
  }

  async #writeThenFlush(request: WriteRequest): Promise<void> {
    let writtenOn: ClientConnection | undefined;
    const transfer = new Transfer(this.#link, (_, connection) => {
      writtenOn = connection;
    });
    await promiseOf((completion) => transfer.start(request, 0, completion));
    await this.#flushForFua(writtenOn);
  }

  async #writeZeroes(request: ClientRequest, fua = false): Promise<void> {
    if (!fua) this.#unflushed.add(await this.#link.send(request));
    else if (this.#offers(ExportFlag.fua))
      await this.#link.send({ ...request, flags: request.flags | CommandFlag.fua });
    else await this.#flushForFua(await this.#link.send(request));
  }

  /** `Disk` could stand in for FUA too, but its flush would use up the report of a loss that the next one is owed. */
  async #flushForFua(writtenOn: ClientConnection | undefined): Promise<void> {
    if (!this.#offers(ExportFlag.flush)) return;
    const flushedOn = await this.#link.send(FLUSH).catch((error: unknown) => {
      this.#unflushed.lose();
      throw error;
    });
    if (flushedOn !== writtenOn) throw this.#lostWrites();
  }

  async #flush(): Promise<void> {
    // A server that takes no flush keeps no cache that one could empty.
    if (!this.#offers(ExportFlag.flush)) return;
    if (!(await this.#unflushed.flush(() => this.#link.send(FLUSH)))) throw this.#lostWrites();
  }

  async #extents({ offset, length, runs, limit }: ExtentsRequest): Promise<void> {
    const asked = Math.min(length, MAX_RANGE);
    const reported: ExtentsRequest["runs"] = [];
    // The protocol can ask for one extent or for all. Those beyond a larger limit are known by then, and cost nothing.
    const flags = limit === 1 ? CommandFlag.oneExtent : 0;
    await this.#link.send({ command: Command.blockStatus, flags, offset, length: asked, runs: reported });
    runs.push(...inWholeSectors(reported, this.geometry.sectorSize));
  }

  #lostWrites(): DiskError {
    const problem = `${this.#unflushed.cause} before earlier writes were flushed, so the server may have lost them`;
    return new DiskError("DISK_IO", `${this.name}: ${problem}`);
  }
}

function geometryOf({ size, limits }: ExportTerms, readOnly: boolean): DiskGeometry {
  // An export of an odd size gets smaller sectors, as far as the server allows, so that its tail can be reached.
  let sectorSize = Math.max(USUAL_SECTOR, limits.minimum);
  while (sectorSize > limits.minimum && (size % sectorSize !== 0 || sectorSize > limits.maximum)) sectorSize /= 2;
  const physicalSectorSize = Math.max(sectorSize, Math.min(limits.preferred, LARGEST_PHYSICAL_SECTOR));
  return { size: roundDown(size, sectorSize), sectorSize, physicalSectorSize, readOnly };
}

function* partsOf({ offset, length }: { offset: number; length: number }) {
  for (let done = 0; done < length; done += MAX_RANGE) {
    yield { offset: offset + done, length: Math.min(MAX_RANGE, length - done) };
  }
}

/** A server's extents may end within a sector. Such a sector counts as data, which is never wrong. */
function* inWholeSectors(runs: ExtentsRequest["runs"], sectorSize: number) {
  let [end, reported] = [0, 0];
  for (const run of runs) {
    end += run.length;
    const whole = roundDown(end, sectorSize) - reported;
    if (whole > 0) {
      yield { ...run, length: whole };
      reported += whole;
    }
    if (end > reported) {
      yield { length: sectorSize, allocated: true, zero: false };
      reported += sectorSize;
    }
  }
}
