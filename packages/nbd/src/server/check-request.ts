import { hex } from "@guestio/errors";
import { Command, CommandFlag, Errno, MAX_PAYLOAD, type Request } from "../protocol.ts";
import type { Agreement } from "./handshake.ts";

export interface Objection {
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

const invalid = (message: string): Objection => ({ error: Errno.EINVAL, message });

// These are apart from the checks, or V8 formats their numbers for every request.
const unknown = (command: number, flags: number) =>
  invalid(`command ${command} ${FLAGS_OF.has(command) ? `takes no flags ${hex(flags)}` : "is not supported"}`);

const outside = ({ offset, length }: Request, size: number, stores: boolean): Objection => ({
  error: stores ? Errno.ENOSPC : Errno.EINVAL,
  message: `${length} bytes at offset ${offset} do not fit in an export of ${size} bytes`,
});

/** Why a request cannot be served, if it cannot. Otherwise its offset is a safe integer. */
export function objectionTo(request: Request, agreement: Agreement): Objection | undefined {
  const { command, flags, offset, length } = request;
  const allowedFlags = FLAGS_OF.get(command);
  if (allowedFlags === undefined || flags & ~(allowedFlags | CommandFlag.fua)) return unknown(command, flags);
  if (command === Command.flush) return undefined;

  const stores = command === Command.write || command === Command.writeZeroes;
  if ((stores || command === Command.trim) && agreement.export.disk.readOnly) {
    return { error: Errno.EPERM, message: "the export is read-only" };
  }
  // An offset that is large enough to be rounded is still beyond any disk afterwards.
  if (Number(offset) > agreement.size - length) return outside(request, agreement.size, stores);
  if ((command === Command.read || command === Command.write) && length > MAX_PAYLOAD) {
    return invalid(`${length} bytes exceed the maximum block size, ${MAX_PAYLOAD}`);
  }
  if (command === Command.blockStatus) {
    if (!agreement.blockStatus) return invalid("no metadata context was chosen for this export");
    if (length === 0) return invalid("block status needs a length");
  }
  return undefined;
}
