export type { CheckReport } from "./check-report.ts";
export {
  describeVdi,
  describeVhd,
  describeVhdx,
  describeVmdk,
  type RawInfo,
  type VdiInfo,
  type VhdInfo,
  type VhdxInfo,
  type VmdkInfo,
} from "./describe.ts";
export { type ForeignFormat, probeFormats } from "./detect.ts";
export { inSmallSectors, readPadded } from "./image-file.ts";
export { checkImageSize } from "./image-size.ts";
export { checkQcow2 } from "./qcow2/check.ts";
export { type CreateQcow2Options, createQcow2 } from "./qcow2/create.ts";
export { describeQcow2, type Qcow2Info } from "./qcow2/describe.ts";
export type { BackingReference, Qcow2Compression } from "./qcow2/header.ts";
export { type Qcow2Mapper, qcow2Mapper } from "./qcow2/mapper.ts";
export { openQcow2, type Qcow2Options } from "./qcow2/qcow2.ts";
export { setQcow2Backing } from "./qcow2/set-backing.ts";
export { Qcow2StreamWriter } from "./qcow2/stream-writer.ts";
export { openVdi, type VdiOptions } from "./vdi/vdi.ts";
export { checkVhd } from "./vhd/check.ts";
export { type CreateVhdOptions, createVhd } from "./vhd/create.ts";
export { openVhd, type VhdOptions } from "./vhd/vhd.ts";
export { type CreateVhdxOptions, createVhdx } from "./vhdx/create.ts";
export { checkVhdx, openVhdx, type VhdxOptions } from "./vhdx/vhdx.ts";
export { type DiskPiece, encodeVmdkStream } from "./vmdk/stream.ts";
export { openVmdk, type VmdkOptions } from "./vmdk/vmdk.ts";
