import {
  type Completion,
  type CompletionBackend,
  Disk,
  DiskError,
  type DiskFeature,
  type DiskGeometry,
  type DiskRequest,
  dirtyBitmapsOf,
  forward,
  separateFlushOf,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { HandOver } from "@guestio/virtio";
import { peekAtImage } from "./images.ts";
import { applyLayers, type ParsedLayer, parseLayers } from "./layers.ts";
import { asAsked, openDisk } from "./open-disk.ts";
import { checkOpenOptions, type OpenDiskOptions } from "./options.ts";
import { parseSource, type Source } from "./parse-source.ts";

export interface MigrationOptions extends OpenDiskOptions {
  /** Another server has the disk, so only look at its size now, and open it in `acquire`. The default is false. */
  readonly incoming?: boolean | undefined;
}

export interface MigratableDisk {
  readonly disk: Disk;
  /** For `serveVhostUser`. A disk that is read-only, or that lives in this process, has none. */
  readonly handOver: HandOver | undefined;
}

const FEATURES = ["fua", "discard", "writeZeroes", "extents", "resize"] as const;

/** Stands for a disk that is closed while another server has it, and then opened anew. */
class ReopeningBackend implements CompletionBackend<DiskFeature> {
  readonly name: string;
  readonly supports: readonly DiskFeature[];
  current: Disk | undefined;
  bytesBounced = 0;
  #geometry: DiskGeometry;

  /** A read-only `first` cannot say what it would support for writing, and the guest may already rely on any of it. */
  constructor(first: Disk, isPreview: boolean) {
    this.name = first.name;
    this.current = first;
    this.supports = isPreview ? FEATURES : FEATURES.filter((feature) => first.supports(feature));
    this.#geometry = isPreview ? { ...first.geometry, readOnly: false, afterDiscard: "unspecified" } : first.geometry;
  }

  get geometry(): DiskGeometry {
    return { ...this.#geometry, size: this.current?.size ?? this.#geometry.size };
  }

  get inner(): Disk[] {
    return this.current === undefined ? [] : [this.current];
  }

  start(request: DiskRequest, completion: Completion): void {
    const { current } = this;
    if (current !== undefined) forward(current, request, completion);
    else if (request.kind === "flush") completion.resolve();
    else completion.reject(new DiskError("DISK_LOCKED", `${this.name}: it is left to another server`));
  }

  async dirtyBitmaps() {
    return this.current && dirtyBitmapsOf(this.current);
  }

  async adopt(disk: Disk): Promise<void> {
    if (disk.sectorSize === this.#geometry.sectorSize) {
      this.current = disk;
      return;
    }
    await disk.close();
    const problem = `its sectors had ${this.#geometry.sectorSize} bytes, and now have ${disk.sectorSize}`;
    throw new DiskError("DISK_OPEN_FAILED", `${this.name}: ${problem}`);
  }

  async close(): Promise<void> {
    const { current } = this;
    this.#geometry = this.geometry;
    this.current = undefined;
    this.bytesBounced += current?.counters.bytesBounced ?? 0;
    await current?.close();
  }
}

/** Opens the source without its lock. Its tables may be changing, so this is good only for what never does. */
async function preview(name: string, source: Source, layers: ParsedLayer[], options: OpenDiskOptions): Promise<Disk> {
  const bare = { ...options, readOnly: true, layers: [] };
  const disk = source.kind === "path" ? await peekAtImage(source.path, bare) : await openDisk(name, bare);
  const shaping = layers.filter(({ traits }) => traits.changesGeometry);
  return applyLayers(asAsked(disk, bare), shaping, (layered) => asAsked(layered, bare));
}

/** Cuts layers into those that last while the disk below them is exchanged, and those below that hold its content. */
export function splitLayers(texts: readonly string[]): { holding: string[]; lasting: string[] } {
  const count = parseLayers(texts).findLastIndex(({ traits }) => !traits.lasts) + 1;
  return { holding: texts.slice(0, count), lasting: texts.slice(count) };
}

const livesInMemory = (source: Source, layers: readonly ParsedLayer[]) =>
  source.kind === "ram" || layers.some(({ name, settings }) => name === "overlay" && settings.file === undefined);

/** A module may keep its contents in memory too, so closing it could lose the guest's disk. */
const usesModule = (source: Source, layers: readonly ParsedLayer[]) =>
  source.kind === "module" || layers.some(({ name }) => name === "module");

/** Whether a disk can be closed for another server's sake, and opened again. */
export function takesTurns(name: string, layerTexts: readonly string[]): boolean {
  const [source, layers] = [parseSource(name), parseLayers(layerTexts)];
  return source.kind !== "null" && !livesInMemory(source, layers) && !usesModule(source, layers);
}

/** As `openDisk`, for a guest that may be live-migrated to or from another server of the same source. */
export async function openForMigration(name: string, given: MigrationOptions = {}): Promise<MigratableDisk> {
  const { incoming = false, ...options } = given;
  checkOpenOptions(options);
  if (typeof incoming !== "boolean") throw invalidArgument("openForMigration: incoming must be true or false");
  const source = parseSource(name);
  const layers = parseLayers(options.layers ?? []);
  const [isInMemory, hasModule] = [livesInMemory(source, layers), usesModule(source, layers)];
  if (incoming && !options.readOnly && (isInMemory || hasModule)) {
    const cause = isInMemory ? "ram: or an overlay without a file" : "a module";
    throw invalidArgument(`${name}: a disk with ${cause} cannot be taken over from another server`);
  }
  if (options.readOnly || isInMemory || source.kind === "null") {
    return { disk: await openDisk(name, options), handOver: undefined };
  }

  const reopened = splitLayers(options.layers ?? []).holding.length;
  const open = () => openDisk(name, { ...options, layers: options.layers?.slice(0, reopened) });
  const first = await (incoming ? preview(name, source, layers.slice(0, reopened), options) : open());
  const backend = new ReopeningBackend(first, incoming);
  const disk = await applyLayers(new Disk(backend), layers.slice(reopened), (layered) => asAsked(layered, options));
  if (incoming) await backend.close();

  const handOver: HandOver = {
    get isHeld() {
      return backend.current !== undefined;
    },
    async acquire() {
      if (backend.current === undefined) await backend.adopt(await open());
      disk.refreshSize();
    },
    async release() {
      // If this fails, so does the guest's next flush.
      await separateFlushOf(disk)();
      if (!hasModule) await backend.close();
    },
  };
  return { disk, handOver: disk.readOnly ? undefined : handOver };
}
