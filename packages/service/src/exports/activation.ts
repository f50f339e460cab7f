// Sockets that the parent process made for us, as systemd and libnbd do. See sd_listen_fds(3).
import { fstatSync, readFileSync, realpathSync } from "node:fs";
import { GuestioError } from "@guestio/errors";
import { parseTcpEndpoint } from "./endpoint.ts";

const FIRST_DESCRIPTOR = 3;
const MAX_SOCKETS = 1024;

export interface InheritedSocket {
  readonly fd: number;
  /** A Unix socket's path, or a TCP port's number. */
  readonly address: string | number;
}

let unused: InheritedSocket[] | undefined;

function tableOf(name: string): string {
  try {
    return readFileSync(`/proc/net/${name}`, "utf8");
  } catch {
    return ""; // A kernel without IPv6 has no such table.
  }
}

/** Node has no getsockname for a Unix socket, so the kernel's lists of listening sockets tell. */
function addressOf(fd: number): string | number | undefined {
  const { ino } = fstatSync(fd);
  const path = new RegExp(`^\\S+ \\S+ \\S+ 00010000 0001 \\S+ +${ino} ([^@\\n].*)$`, "m").exec(tableOf("unix"))?.[1];
  const tcp = new RegExp(`^ *\\d+: \\w+:(\\w+) \\S+ 0A(?: +\\S+){5} +${ino} `, "m");
  const port = path === undefined ? tcp.exec(tableOf("tcp") + tableOf("tcp6"))?.[1] : undefined;
  return port === undefined ? path : Number.parseInt(port, 16);
}

function readEnvironment(): InheritedSocket[] {
  const { LISTEN_PID, LISTEN_FDS } = process.env;
  // They are for one process, and a child of that process may still see them.
  if (LISTEN_PID !== String(process.pid) || LISTEN_FDS === undefined) return [];
  const refusal = (problem: string) => new GuestioError("SOCKET_ACTIVATION", `socket activation: ${problem}`);
  if (!/^\d+$/.test(LISTEN_FDS) || Number(LISTEN_FDS) > MAX_SOCKETS) {
    throw refusal(`LISTEN_FDS must be a number up to ${MAX_SOCKETS}, not ${JSON.stringify(LISTEN_FDS)}`);
  }
  return Array.from({ length: Number(LISTEN_FDS) }, (_, index) => {
    const fd = FIRST_DESCRIPTOR + index;
    const address = addressOf(fd);
    if (address !== undefined) return { fd, address };
    throw refusal(`descriptor ${fd} is not listening at a path or a TCP port; it needs ListenStream= and Accept=no`);
  });
}

/** The sockets that this process was given, and that no server has taken yet. */
export function unusedSockets(): readonly InheritedSocket[] {
  unused ??= readEnvironment();
  return unused;
}

function resolved(address: string | number): string | number {
  try {
    return typeof address === "number" ? address : realpathSync(address);
  } catch {
    return address;
  }
}

/** The first socket that is neither the control socket, under any of its names, nor the port of the metrics. */
export function socketForExport(control: string | undefined, metrics: string | undefined): InheritedSocket | undefined {
  const others = [control && resolved(control), metrics && parseTcpEndpoint("--metrics", metrics).port];
  return unusedSockets().find(({ address }) => !others.includes(resolved(address)));
}

/** Gives the descriptor that listens at a path or port, if this process was given one. It is the caller's to close. */
export function takeSocket(address: string | number): number | undefined {
  const socket = unusedSockets().find((one) => resolved(one.address) === resolved(address));
  unused = unused?.filter((one) => one !== socket);
  return socket?.fd;
}
