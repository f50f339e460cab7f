// `serve --run`, as in nbdkit: the server lasts as long as one shell command.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";

/** The shell's variables, under nbdkit's names. */
function variablesFor(uri: string): Record<string, string> {
  const url = /^nbds?[+:]/.test(uri) ? new URL(uri) : undefined;
  const socket = /[?&]socket=([^&]*)/.exec(url?.search ?? "")?.[1] ?? "";
  const exportname = decodeURIComponent(url?.pathname.slice(1) ?? "");
  return { uri, unixsocket: decodeURIComponent(socket), port: url?.port ?? "", exportname };
}

/** Gives the status of `command`, as a shell would. Once `stopped` settles, the command is asked to end. */
export async function runCommand(command: string, uri: string, stopped: Promise<unknown>): Promise<number> {
  const env = { ...process.env, ...variablesFor(uri), NOTIFY_SOCKET: undefined };
  const child = spawn("sh", ["-c", command], { stdio: "inherit", env });
  const stop = () => child.kill();
  stopped.then(stop, stop);
  const [status, signal] = (await once(child, "exit")) as [number | null, NodeJS.Signals];
  return status ?? 128 + constants.signals[signal];
}
