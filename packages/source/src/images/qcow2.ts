// Describing an image needs neither, so they are loaded on demand, as those in other-formats.ts are.
export { createQcow2, openQcow2 } from "@guestio/formats";
