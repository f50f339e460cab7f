// The benchmarks import the built package, as users do, and take its types from the source, as a quick build has none.
// `paths` in tsconfig.json does not name "guestio/*" itself, because the loader would then run the source too.
declare module "guestio/clock" {
  export * from "#entries/clock";
}
declare module "guestio/crash" {
  export * from "#entries/crash";
}
declare module "guestio/disk" {
  export * from "#entries/disk";
}
declare module "guestio/guestmem" {
  export * from "#entries/guestmem";
}
declare module "guestio/layout" {
  export * from "#entries/layout";
}
declare module "guestio/nvme" {
  export * from "#entries/nvme";
}
declare module "guestio/scsi" {
  export * from "#entries/scsi";
}
declare module "guestio/virtio" {
  export * from "#entries/virtio";
}
declare module "guestio/select" {
  export * from "#entries/select";
}

// The `exports` of this package hide its types.
declare module "binary-parser" {
  export class Parser {
    uint8(name: string): this;
    uint16le(name: string): this;
    uint32le(name: string): this;
    uint64le(name: string): this;
    parse(bytes: Uint8Array): unknown;
  }
}
