import { rmSync } from "node:fs";
import { resolve } from "node:path";
import { checkNumbers, type Disk, sharedFlushOf } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf } from "@guestio/errors";
import { acceptFrom, closeDescriptor, listenAt, watchDescriptor } from "@guestio/native";
import type { ScsiTarget } from "@guestio/scsi";
import { BlockModel, checkDisk } from "../block/model.ts";
import { BLOCK_OPTIONS, type BlockOptions, blockSettings } from "../block/settings.ts";
import type { VirtioError } from "../errors.ts";
import { ScsiModel } from "../scsi/model.ts";
import { SCSI_OPTIONS, type ScsiOptions, scsiSettings } from "../scsi/settings.ts";
import type { BackEnd } from "./back-end.ts";
import { BlockBackEnd } from "./block-back-end.ts";
import type { HandOver } from "./hand-over.ts";
import { limitedLog } from "./limited-log.ts";
import { ScsiBackEnd } from "./scsi-back-end.ts";
import { Session } from "./session.ts";

interface ServerOptions {
  /** Told why a request failed, a queue stopped or a front end was dropped, a bounded number of times a minute. */
  readonly log?: ((line: string) => void) | undefined;
  /** Lets go of the disk when the guest migrates away, and takes it when one arrives. `openForMigration` makes one. */
  readonly handOver?: HandOver | undefined;
  /** A descriptor that listens at the path already, as from systemd. It is closed with the server, and its file stays. */
  readonly listener?: number | undefined;
}

export interface VhostUserServerOptions extends BlockOptions, ServerOptions {}
export interface VhostUserScsiOptions extends ScsiOptions, ServerOptions {}

export interface VhostUserServer extends AsyncDisposable {
  /** How many front ends are connected: 0 or 1. */
  readonly clients: number;
  /** Tells the guest that the disk's size has changed. False if none uses the disk, or its front end cannot be told. */
  notifyResize(): boolean;
  /** Removes the socket and waits for the requests in flight. It neither flushes nor closes the disk. */
  close(): Promise<void>;
}

/** QEMU asks for a queue for each vCPU, and does not start if there are too few. An unused one costs nothing. */
const DEFAULT_QUEUES = 64;
const SERVER_OPTIONS = ["log", "handOver", "listener"];

/** Serves a disk as a vhost-user-blk back end, to one front end at a time. Only the socket's owner may connect. */
export async function serveVhostUser(
  disk: Disk,
  socketPath: string,
  options: VhostUserServerOptions = {},
): Promise<VhostUserServer> {
  checkDisk(disk);
  checkOptions("serveVhostUser", options, [...BLOCK_OPTIONS, ...SERVER_OPTIONS]);
  const settings = blockSettings(options, DEFAULT_QUEUES);
  const flush = sharedFlushOf(disk).forPollingCaller();
  return listen("serveVhostUser", socketPath, options, (report, log) => {
    return new BlockBackEnd(new BlockModel(disk, settings, report, flush), log, options.handOver);
  });
}

/** As `serveVhostUser`, for the disks and CD-ROM drives of a target, as a vhost-user-scsi back end. */
export async function serveVhostUserScsi(
  target: ScsiTarget,
  socketPath: string,
  options: VhostUserScsiOptions = {},
): Promise<VhostUserServer> {
  checkOptions("serveVhostUserScsi", options, [...SCSI_OPTIONS, ...SERVER_OPTIONS]);
  const settings = scsiSettings(target, options, DEFAULT_QUEUES);
  return listen("serveVhostUserScsi", socketPath, options, (report, log) => {
    return new ScsiBackEnd(new ScsiModel(target, settings, report), log, options.handOver);
  });
}

type NewBackEnd = (report: (error: VirtioError) => void, log: (line: string) => void) => BackEnd;

function listen(owner: string, socketPath: string, options: ServerOptions, newBackEnd: NewBackEnd): VhostUserServer {
  const { log = () => {}, handOver } = options;
  if (typeof socketPath !== "string") throw invalidArgument(`${owner}: ${String(socketPath)} is not a path`);
  if (typeof log !== "function") throw invalidArgument(`${owner}: log must be a function`);
  if (handOver !== undefined && (typeof handOver?.acquire !== "function" || typeof handOver.release !== "function")) {
    throw invalidArgument(`${owner}: handOver must have the methods acquire and release`);
  }
  // Failed requests have a limit of their own, so that they cannot crowd out the reason why a queue stopped.
  const [logRequest, logEvent] = [limitedLog(log, 10), limitedLog(log, 100)];
  const report = ({ code, message }: VirtioError) =>
    (code === "VIRTIO_REQUEST_FAILED" ? logRequest : logEvent)(message);
  /** At most two: a front end that has left requests in flight, and the one that waits for them. */
  let sessions: Session[] = [];

  function admit(fd: number): void {
    const previous = sessions.at(-1);
    if (previous?.channel.isOpen) {
      closeDescriptor(fd);
      logEvent("a connection was refused, as another front end has the disk");
      return;
    }
    const backEnd = newBackEnd(report, logEvent);
    // One that gave up waiting for a disk that hangs has done nothing, and need not be waited for in turn.
    if (previous?.isWaiting) sessions.pop()?.channel.close();
    const session = new Session(fd, backEnd, sessions.at(-1)?.ended);
    sessions.push(session);
    void session.ended.then(() => {
      sessions = sessions.filter((other) => other !== session);
    });
  }

  checkNumbers(owner, "a whole number from 0 on", { listener: options.listener });
  const listener = options.listener ?? listenAt(socketPath);
  const absolutePath = resolve(socketPath);
  const watch = watchDescriptor(listener, () => {
    try {
      const fd = acceptFrom(listener);
      if (fd !== undefined) admit(fd);
    } catch (error) {
      logEvent(messageOf(error));
    }
  });

  let closing: Promise<void> | undefined;
  async function shutDown(): Promise<void> {
    watch.close();
    for (const session of sessions) session.stop();
    try {
      // While we still listen, no other server can have taken the path for stale and put its own socket there.
      if (options.listener === undefined) rmSync(absolutePath, { force: true });
    } finally {
      closeDescriptor(listener);
      await sessions.at(-1)?.ended;
    }
  }
  const close = () => {
    closing ??= shutDown();
    return closing;
  };
  return {
    get clients() {
      return sessions.at(-1)?.channel.isOpen ? 1 : 0;
    },
    notifyResize: () => sessions.at(-1)?.backEnd.notifyResize() ?? false,
    close,
    [Symbol.asyncDispose]: close,
  };
}
