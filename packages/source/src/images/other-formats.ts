// Most commands meet only raw and qcow2 images, and start sooner if these are loaded on demand. That needs a module of
// its own: the bundler keeps a package in one piece once its index is imported dynamically.
export {
  checkQcow2,
  checkVhd,
  checkVhdx,
  createVhd,
  createVhdx,
  describeVdi,
  describeVhd,
  describeVhdx,
  describeVmdk,
  encodeVmdkStream,
  openVdi,
  openVhd,
  openVhdx,
  openVmdk,
} from "@guestio/formats";
