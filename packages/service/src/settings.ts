// The settings of a served disk. `serve`'s flags, a configuration file and the control socket all give these.
import { ENGINE_NAMES } from "@guestio/disk";
import { FORMATS, type OpenDiskOptions } from "@guestio/source";
import type { Fields } from "./fields.ts";

export interface DiskSettings extends Pick<OpenDiskOptions, "format" | "layers" | "readOnly" | "trustBacking"> {
  /** Anything that `openDisk` takes. */
  readonly source: string;
  /** Bypass the page cache where the file system can. The default is true. */
  readonly direct?: boolean | undefined;
  /** The default is `adaptive`. */
  readonly engine?: OpenDiskOptions["engine"];
  /** Where a move is written down. The default, for a regular file, is its path with `.moved` added. */
  readonly moveRecord?: string | undefined;

  /** Serve virtio-blk over vhost-user on this Unix socket. */
  readonly vhostUser?: string | undefined;
  /** Serve virtio-scsi over vhost-user on this Unix socket, with the disk as LUN 0. */
  readonly vhostUserScsi?: string | undefined;
  /** SCSI: sources such as ISO files, each in a CD-ROM drive of its own from LUN 1 on. */
  readonly cdrom?: readonly string[] | undefined;
  /** vhost-user: the most queues that a guest may use. The default is 64. */
  readonly queues?: number | undefined;
  /** vhost-user: the serial number that the guest sees. */
  readonly serial?: string | undefined;
  /** vhost-user: another server has the disk, so take it over when its guest migrates here. */
  readonly incoming?: boolean | undefined;

  /** Serve NBD on a Unix socket, or on `[HOST:]PORT`. */
  readonly nbd?: string | undefined;
  /** NBD: the name of the export. The default is none. */
  readonly exportName?: string | undefined;
  /** NBD: require TLS, with the certificates in this folder. */
  readonly tlsCertificates?: string | undefined;
  /** NBD: with certificates, each client needs one too. The default is true. */
  readonly tlsVerifyPeer?: boolean | undefined;
  /** NBD: require TLS, with the pre-shared keys in this file. */
  readonly tlsPskFile?: string | undefined;

  /** Show the disk as this regular file. */
  readonly fuse?: string | undefined;

  /** The mode of its Unix sockets, in octal. The default is "600", or "660" with `socketGroup`. */
  readonly socketMode?: string | undefined;
  /** The group of its Unix sockets, by name or number. */
  readonly socketGroup?: string | undefined;
}

export const DISK_FIELDS: Fields<DiskSettings> = {
  source: "source",
  format: FORMATS,
  layers: "layers",
  readOnly: "flag",
  trustBacking: "flag",
  direct: "flag",
  engine: ENGINE_NAMES,
  moveRecord: "path",
  vhostUser: "path",
  vhostUserScsi: "path",
  cdrom: "sources",
  queues: "count",
  serial: "text",
  incoming: "flag",
  nbd: "address",
  exportName: "text",
  tlsCertificates: "path",
  tlsVerifyPeer: "flag",
  tlsPskFile: "path",
  fuse: "path",
  socketMode: "text",
  socketGroup: "text",
};
