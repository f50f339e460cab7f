// What can be asked of a running service. Each method is also a path of the control socket, and a word of `guestio ctl`.
import type { DiskCounters } from "@guestio/disk";
import type { DiskHealth } from "@guestio/remote";
import { FORMATS, type ImageFormat } from "@guestio/source";
import type { CopyStatus } from "./copies/copy.ts";
import { checkFields, type Fields, withPathsFrom } from "./fields.ts";
import { DISK_FIELDS, type DiskSettings } from "./settings.ts";

export interface ExportStatus {
  /** Such as `vhost-user` or `nbd`. */
  readonly kind: string;
  /** The source by which `guestio` and other clients reach it. */
  readonly address: string;
  /** Left out where the protocol does not tell. */
  readonly clients?: number | undefined;
}

export interface DiskStatus {
  readonly name: string;
  /** Where it is now, without any secret. */
  readonly source: string;
  readonly size: number;
  readonly readOnly: boolean;
  readonly exports: readonly ExportStatus[];
  readonly inFlight: number;
  /** The age of the oldest request in flight, or 0. */
  readonly oldestSeconds: number;
  /** For a disk in Ceph. */
  readonly health?: DiskHealth | undefined;
  readonly counters: DiskCounters;
  /** What `throttle` has set. */
  readonly throttle?: string | undefined;
  /** The rules that `fault` has added. */
  readonly faults: readonly string[];
}

export interface ServiceStatus {
  readonly disks: readonly DiskStatus[];
  /** Those that run, and the last 100 that have ended, the oldest first. */
  readonly copies: readonly CopyStatus[];
}

export interface DiskChoice {
  /** It may be left out if the service has only one. */
  readonly disk?: string | undefined;
}

export interface CopyOptions extends DiskChoice {
  readonly file: string;
  /** The default is what the extension says, or else raw. */
  readonly to?: ImageFormat | undefined;
  /** The most bytes a second, as a number or a text such as `"50M"`. The default is no limit. */
  readonly rate?: number | string | undefined;
  /** Return once the copy has begun, and so has its instant. The default is to wait for its end. */
  readonly detach?: boolean | undefined;
}

export interface SnapshotOptions extends CopyOptions {
  /** The folder for old data that the guest overwrites during a copy. The default is the disk's. */
  readonly scratch?: string | undefined;
}

export interface MoveOptions extends CopyOptions {
  /** `file` is a device or any other writable source that exists, and is overwritten. The default is false. */
  readonly existing?: boolean | undefined;
}

export interface BackupOptions extends SnapshotOptions, MoveOptions {
  /** An earlier backup. The new one holds only what has changed since, and has that as its backing file. */
  readonly since?: string | undefined;
  /** For qcow2. The default is not to. */
  readonly compress?: "zlib" | "zstd" | undefined;
}

export interface CopyChoice extends DiskChoice {
  /** A copy's id. The default is the disk's latest. */
  readonly copy?: number | undefined;
}

export interface Operations {
  status(): Promise<ServiceStatus>;
  /** Makes `file` the disk as it is now. It copies no data on qcow2 or with reflinks. */
  snapshot(options: SnapshotOptions): Promise<CopyStatus>;
  /** Copies the disk as it is now. */
  backup(options: BackupOptions): Promise<CopyStatus>;
  /** Copies the disk, and switches over to the copy. */
  move(options: MoveOptions): Promise<CopyStatus>;
  /** Gives a copy's state when it has ended, well or not, or after `timeoutMs`. */
  wait(options?: CopyChoice & { readonly timeoutMs?: number | undefined }): Promise<CopyStatus>;
  /** Gives a copy another rate. 0 is no limit. */
  limit(options: CopyChoice & { readonly rate: number | string }): Promise<CopyStatus>;
  /** Stops a copy and removes what it has written. It may have been too late, so look at the state. */
  cancel(options?: CopyChoice): Promise<CopyStatus>;
  /** Grows a disk to a size, or by one such as `"+10G"`. `notes` say how clients learn of it. */
  resize(options: DiskChoice & { readonly size: number | string }): Promise<{ size: number; notes: string[] }>;
  /** Replaces every limit on the disk. `limits` are those of the `throttle` layer, as in `"iops=500"`, or `"off"`. */
  throttle(options: DiskChoice & { readonly limits: string }): Promise<DiskStatus>;
  /** Adds a rule of the `faults` layer, as in `"io-error,on=write"`. `"release"` ends hangs, and `"clear"` all faults. */
  fault(options: DiskChoice & { readonly rule: string }): Promise<DiskStatus>;
  /** Cuts the power of each `volatile` layer, and restores it. */
  powerCut(options?: DiskChoice & { readonly seed?: number | undefined }): Promise<DiskStatus>;
  add(options: DiskSettings & { readonly name: string }): Promise<DiskStatus>;
  /** Stops serving a disk, and flushes and closes it. One with clients or a running copy needs `force`. */
  remove(options: { readonly disk: string; readonly force?: boolean | undefined }): Promise<DiskStatus>;
}

export type OptionsOf<Name extends keyof Operations> = NonNullable<Parameters<Operations[Name]>[0]>;

const COPY = { disk: "text", file: "source", to: FORMATS, rate: "size", detach: "flag" } as const;
const CHOICE = { disk: "text", copy: "count" } as const;

type Table = {
  readonly [Name in keyof Operations]: readonly [
    fields: Name extends "status" ? Fields<object> : Fields<OptionsOf<Name>>,
    ...required: string[],
  ];
};

const OPERATIONS: Table = {
  status: [{}],
  snapshot: [{ ...COPY, scratch: "path" }, "file"],
  backup: [{ ...COPY, scratch: "path", existing: "flag", since: "source", compress: ["zlib", "zstd"] }, "file"],
  move: [{ ...COPY, existing: "flag" }, "file"],
  wait: [{ ...CHOICE, timeoutMs: "count" }],
  limit: [{ ...CHOICE, rate: "size" }, "rate"],
  cancel: [CHOICE],
  resize: [{ disk: "text", size: "size" }, "size"],
  throttle: [{ disk: "text", limits: "text" }, "limits"],
  fault: [{ disk: "text", rule: "text" }, "rule"],
  powerCut: [{ disk: "text", seed: "count" }],
  add: [{ name: "text", ...DISK_FIELDS }, "name", "source"],
  remove: [{ disk: "text", force: "flag" }, "disk"],
};

export const OPERATION_NAMES = Object.keys(OPERATIONS) as (keyof Operations)[];

/** Such as `power-cut`. */
export const wordOf = (name: keyof Operations): string => name.replace(/[A-Z]/, (letter) => `-${letter.toLowerCase()}`);

/** Checks what was given to an operation, and takes its relative paths from the working directory. */
function prepare(name: keyof Operations, given: unknown = {}): object {
  const [fields, ...required] = OPERATIONS[name] as readonly [Fields<Record<string, unknown>>, ...string[]];
  checkFields(wordOf(name), given, fields, required);
  return withPathsFrom(process.cwd(), given, fields);
}

/** The methods of `Operations`, each of which prepares its options and hands them to `run`. */
export function operationsBy(run: (name: keyof Operations, options: object) => Promise<unknown>): Operations {
  const method = (name: keyof Operations) => [name, async (given?: unknown) => run(name, prepare(name, given))];
  return Object.fromEntries(OPERATION_NAMES.map(method));
}
