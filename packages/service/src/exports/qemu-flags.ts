// The flags that attach a served disk to QEMU.
import { execFile } from "node:child_process";
import { statSync } from "node:fs";
import { machine } from "node:os";
import { dirname, resolve } from "node:path";
import type { NbdTlsOptions } from "@guestio/nbd";
import { escapeCommas } from "@guestio/source";

export interface QemuFlags {
  readonly words: readonly string[];
  /** What another version of QEMU needs instead. */
  readonly remark?: string;
}

/** Without it QEMU fails requests while the server restarts, and the guest's file system aborts its journal. */
const NBD_RECONNECT_SECONDS = 600;
const VERSION_TIMEOUT_MS = 2000;
/** No spelling suits every QEMU: 9.2 brought the second, and 11.1 refuses the first. */
const RECONNECT = { old: "reconnect=1", new: "reconnect-ms=1000" };
const SHARED_MEMORY = [
  "-m",
  "4G",
  "-object",
  "memory-backend-memfd,id=ram,size=4G,share=on",
  "-machine",
  "memory-backend=ram",
];

let hasOldQemu: Promise<boolean> | undefined;

const driveOf = (file: string, readOnly: boolean) =>
  `file=${escapeCommas(file)},format=raw,if=virtio,${readOnly ? "readonly=on" : "discard=unmap"}`;

export function fileFlags(path: string, readOnly: boolean): QemuFlags {
  return { words: ["-drive", driveOf(path, readOnly)] };
}

export function nbdFlags(uri: string, readOnly: boolean, tls?: NbdTlsOptions): QemuFlags {
  // QEMU knows no nbds, and is told of TLS by an option.
  const drive = `${driveOf(uri.replace(/^nbds/, "nbd"), readOnly)},file.reconnect-delay=${NBD_RECONNECT_SECONDS}`;
  if (!tls) return { words: ["-drive", drive] };
  const path = resolve(tls.certificates ?? tls.pskFile ?? "");
  const folder = escapeCommas(statSync(path, { throwIfNoEntry: false })?.isFile() ? dirname(path) : path);
  const [type, user, remark] = tls.pskFile
    ? ["psk", ",username=USER", "dir is the folder with the client's keys.psk, and USER a name in that file"]
    : [
        "x509",
        "",
        "dir is the folder with the client's certificates, and the server's must be for the host given here",
      ];
  const hostname = uri.startsWith("nbds+unix") ? ",file.tls-hostname=localhost" : "";
  const credentials = `tls-creds-${type},id=tls,endpoint=client,dir=${folder}${user}`;
  return { words: ["-object", credentials, "-drive", `${drive},file.tls-creds=tls${hostname}`], remark };
}

/** They suit the QEMU on the PATH, or else the newest. */
export async function vhostUserFlags(path: string, queues: number | undefined): Promise<QemuFlags> {
  hasOldQemu ??= hasQemuBefore(9, 2);
  const isOld = await hasOldQemu;
  return {
    words: [
      ...SHARED_MEMORY,
      ...["-chardev", `socket,id=disk,path=${escapeCommas(path)},${isOld ? RECONNECT.old : RECONNECT.new}`],
      ...["-device", `vhost-user-blk-pci,chardev=disk${queues === undefined ? "" : `,num-queues=${queues}`}`],
    ],
    remark: isOld
      ? `for QEMU 9.2 and later, write ${RECONNECT.new} in place of ${RECONNECT.old}`
      : `for QEMU before 9.2, write ${RECONNECT.old} in place of ${RECONNECT.new}`,
  };
}

/** As `vhostUserFlags`. This device has been able to reconnect since QEMU 8.2, and before that fails if asked to. */
export async function vhostUserScsiFlags(path: string, queues: number | undefined): Promise<QemuFlags> {
  const [cannotReconnect, isOld] = await Promise.all([hasQemuBefore(8, 2), hasQemuBefore(9, 2)]);
  const reconnect = cannotReconnect ? "" : `,${isOld ? RECONNECT.old : RECONNECT.new}`;
  return {
    words: [
      ...SHARED_MEMORY,
      ...["-chardev", `socket,id=scsi,path=${escapeCommas(path)}${reconnect}`],
      ...["-device", `vhost-user-scsi-pci,chardev=scsi${queues === undefined ? "" : `,num_queues=${queues}`}`],
    ],
    remark: `to survive a restart of the server, the chardev needs ${RECONNECT.new} from QEMU 9.2 on, and ${RECONNECT.old} from 8.2 on; an older QEMU takes neither`,
  };
}

async function hasQemuBefore(major: number, minor: number): Promise<boolean> {
  // A QEMU that is missing or fails prints no version, and so counts as new.
  const text = await new Promise<string>((resolve) => {
    const limits = { timeout: VERSION_TIMEOUT_MS, killSignal: "SIGKILL" } as const;
    execFile(`qemu-system-${machine()}`, ["--version"], limits, (_, stdout) => resolve(stdout));
  });
  const found = /version (\d+)\.(\d+)/.exec(text);
  return found !== null && (Number(found[1]) - major || Number(found[2]) - minor) < 0;
}
