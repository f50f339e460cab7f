import { hex } from "@guestio/errors";
import { Command, CommandFlag, Errno, MAX_PAYLOAD } from "../protocol.ts";
import type { NegotiatedOptions } from "./handshake.ts";
import type { ServerRequest } from "./request.ts";

export interface RequestError {
  readonly error: number;
  readonly message: string;
}

/** The commands that we serve, and the flags that each takes. Any command may carry FUA. */
const FLAGS_OF = new Map<number, number>([
  [Command.read, CommandFlag.dontFragment],
  [Command.write, 0],
  [Command.flush, 0],
  [Command.trim, 0],
  [Command.writeZeroes, CommandFlag.noHole],
  [Command.blockStatus, CommandFlag.oneExtent],
]);

const invalid = (message: string): RequestError => ({ error: Errno.EINVAL, message });

// The messages are built in their own functions. Inlined, V8 formats the numbers even when the checks pass.
const unknown = (command: number, flags: number) =>
  invalid(`command ${command} ${FLAGS_OF.has(command) ? `takes no flags ${hex(flags)}` : "is not supported"}`);

const outside = ({ exactOffset, length }: ServerRequest, size: number, stores: boolean): RequestError => ({
  error: stores ? Errno.ENOSPC : Errno.EINVAL,
  message: `${length} bytes at offset ${exactOffset} do not fit in an export of ${size} bytes`,
});

/** Why a request cannot be served, if it cannot. Otherwise its offset is a safe integer. */
export function checkRequest(request: ServerRequest, options: NegotiatedOptions): RequestError | undefined {
  const { command, flags, offset, length } = request;
  const allowedFlags = FLAGS_OF.get(command);
  if (allowedFlags === undefined || flags & ~(allowedFlags | CommandFlag.fua)) return unknown(command, flags);
  if (command === Command.flush) return undefined;

  const stores = command === Command.write || command === Command.writeZeroes;
  if ((stores || command === Command.trim) && options.export.disk.readOnly) {
    return { error: Errno.EPERM, message: "the export is read-only" };
  }
  if (offset > options.size - length) return outside(request, options.size, stores);
  if ((command === Command.read || command === Command.write) && length > MAX_PAYLOAD) {
    return invalid(`${length} bytes exceed the maximum block size, ${MAX_PAYLOAD}`);
  }
  if (command === Command.blockStatus) {
    if (options.contexts.length === 0) return invalid("no metadata context was chosen for this export");
    if (length === 0) return invalid("block status needs a length");
  }
  return undefined;
}
