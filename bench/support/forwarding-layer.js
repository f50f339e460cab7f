// A user's layer that changes nothing, for `--layer module:FILE`. It is JavaScript, which every Node can load.
import { backendOver, Disk, forward } from "guestio/disk";

export default (inner) =>
  new Disk(backendOver(inner, { start: (request, completion) => forward(inner, request, completion) }));
