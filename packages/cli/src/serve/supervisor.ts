// What `serve` owes to whoever started it: a person, systemd, a client that handed it a socket, or its own `--run`.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { messageOf } from "@guestio/errors";
import { sendDatagram } from "@guestio/native";
import { socketForExport, unusedSockets } from "@guestio/service";
import { note } from "../note.ts";
import { runCommand } from "./run-command.ts";

/** Tells systemd how the server stands, if it asked to be told. See sd_notify(3). */
function notifySystemd(state: "READY=1" | "STOPPING=1"): void {
  const address = process.env.NOTIFY_SOCKET;
  try {
    // An @ stands for the NUL that starts a name in the abstract namespace.
    if (address) sendDatagram(address.replace(/^@/, "\0"), Buffer.from(state));
  } catch (error) {
    note(`cannot tell systemd ${state}: ${messageOf(error)}`);
  }
}

export class Supervisor {
  readonly #command: string | undefined;
  readonly #isActivated = unusedSockets().length > 0;

  /** `command` is that of `--run`. */
  constructor(command: string | undefined) {
    this.#command = command;
  }

  /** Where to serve NBD if no export was asked for: on the socket that we were given, or on a private one for `--run`. */
  defaultNbd(control: string | undefined, metrics: string | undefined): string | undefined {
    const given = socketForExport(control, metrics);
    if (given) return String(given.address);
    if (this.#command === undefined) return undefined;
    const folder = mkdtempSync(join(tmpdir(), "guestio-"));
    process.once("exit", () => rmSync(folder, { recursive: true, force: true }));
    return join(folder, "nbd.sock");
  }

  /** Says that the server is ready, and waits until it should stop. `uri` is the address of its first export. */
  async run(banner: () => Promise<string>, uri: string, stopped: Promise<unknown>): Promise<void> {
    for (const { address } of unusedSockets()) note(`no export uses the socket ${address}, which the server was given`);
    // A client that started the server, or that it starts, may be writing a disk to the same standard output.
    if (this.#command === undefined) (this.#isActivated ? console.error : console.log)(await banner());
    notifySystemd("READY=1");
    try {
      if (this.#command === undefined) await stopped;
      else process.exitCode = await runCommand(this.#command, uri, stopped);
    } finally {
      notifySystemd("STOPPING=1");
    }
  }
}
