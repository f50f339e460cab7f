export { type PackedError, packError, unpackError } from "./across-threads.ts";
export { readFileUpTo } from "./file-limit.ts";
export { codeOf, GuestioError, invalidArgument, messageOf } from "./guestio-error.ts";
export { hex } from "./hex.ts";
export { printable } from "./printable.ts";
export { type SavedState, StateReader } from "./saved-state.ts";
export { shellWord } from "./shell-word.ts";
export { checkOptions, didYouMean, nearestName } from "./unknown-names.ts";
export { withoutSecrets } from "./without-secrets.ts";
