// These are loaded only to complete a flag of `bench`.
export { OPTION_NAMES } from "@guestio/workload";
export { HELP } from "../bench/help.ts";
