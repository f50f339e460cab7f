import { Disk, promiseOf } from "@guestio/disk";
import { invalidArgument, type StateReader } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import { refusal } from "./errors.ts";
import { Health } from "./health.ts";
import { Namespace } from "./namespace.ts";
import { ALL_NAMESPACES, Status } from "./protocol.ts";

export const OWNER = "NvmeController";
/** Section 5.15.2.2. */
export const SERIAL_LENGTH = 20;
const MAX_NAMESPACES = 256;
const MAX_QUEUES = 256;

export interface SubsystemSettings {
  readonly serial: string;
  readonly queues: number;
  readonly hasMsix: boolean;
}

function checkDisks(disks: readonly Disk[]): void {
  if (disks.length < 1 || disks.length > MAX_NAMESPACES) {
    throw invalidArgument(`${OWNER}: it takes 1 to ${MAX_NAMESPACES} disks, not ${disks.length}`);
  }
  for (const disk of disks) {
    if (!(disk instanceof Disk)) throw invalidArgument(`${OWNER}: expected a Disk, not ${String(disk)}`);
    if (disk.sectorSize <= PAGE_SIZE) continue;
    const problem = `has sectors of ${disk.sectorSize} bytes, and a block has at most ${PAGE_SIZE}`;
    throw invalidArgument(`${OWNER}: ${disk.name} ${problem} (withSectorSize can show smaller ones)`);
  }
}

function checkSettings({ serial, queues }: SubsystemSettings): void {
  if (typeof serial !== "string" || serial.length > SERIAL_LENGTH || !/^[ -~]*[!-~]$/.test(serial)) {
    const limit = `1 to ${SERIAL_LENGTH} printable ASCII characters, of which the last is no space`;
    const given = typeof serial === "string" ? JSON.stringify(serial) : String(serial);
    throw invalidArgument(`${OWNER}: the serial must be ${limit}, not ${given}`);
  }
  if (Number.isInteger(queues) && queues >= 1 && queues <= MAX_QUEUES) return;
  throw invalidArgument(`${OWNER}: the number of queues must be 1 to ${MAX_QUEUES}, not ${String(queues)}`);
}

/** What outlasts a reset: the controller's identity, its namespaces and its health. */
export class Subsystem {
  readonly serial: string;
  /** The most IO queues of each kind. */
  readonly queues: number;
  /** One for each completion queue, or only that of the pin. */
  readonly vectors: number;
  readonly namespaces: readonly Namespace[];
  readonly health = new Health();

  constructor(disks: readonly Disk[], settings: SubsystemSettings) {
    checkDisks(disks);
    checkSettings(settings);
    this.serial = settings.serial;
    this.queues = settings.queues;
    this.vectors = settings.hasMsix ? settings.queues + 1 : 1;
    this.namespaces = disks.map((disk, index) => new Namespace(index + 1, disk));
  }

  /** Section 6.1.5. Every valid ID is active, and they count from 1. */
  namespace(id: number): Namespace {
    const namespace = this.namespaces[id - 1];
    if (namespace === undefined) throw noNamespace(id);
    return namespace;
  }

  /** For a command that may name them all. */
  namespacesNamed(id: number): readonly Namespace[] {
    return id === ALL_NAMESPACES ? this.namespaces : [this.namespace(id)];
  }

  /** Fails if any write that the driver was answered for is not durable, unless it has been told of that. */
  flush(): Promise<void> {
    return promiseOf((completion) => Namespace.flushAll(this.namespaces, completion));
  }

  save(): object {
    const { serial, queues, namespaces, health } = this;
    return { serial, queues, namespaces: namespaces.map((namespace) => namespace.save()), health: health.save() };
  }

  /** Checks a state, and gives the function that takes it on. */
  prepareRestore(saved: StateReader): () => void {
    saved.expect("serial", this.serial);
    saved.expect("queues", this.queues);
    const { length } = this.namespaces;
    const steps = saved.list("namespaces", length, length, (list, index) =>
      this.namespace(index + 1).prepareRestore(list.object(index)),
    );
    steps.push(this.health.prepareRestore(saved.object("health")));
    return () => {
      for (const step of steps) step();
    };
  }
}

const noNamespace = (id: number) => refusal(Status.invalidNamespace, `there is no namespace ${id}`);
