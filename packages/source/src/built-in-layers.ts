// These are loaded only when a layer is used, for the reason that images/other-formats.ts gives.
export {
  cache,
  crypt,
  delay,
  faults,
  fileOverlay,
  luks,
  overlay,
  partition,
  record,
  slice,
  throttle,
  trace,
  volatile,
} from "@guestio/layers";
