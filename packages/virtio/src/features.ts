/** Feature bits, as masks to combine with `|`. The names are those of virtio 1.2, sections 5.2.3, 5.6.3 and 6. */
export const VirtioFeature = Object.freeze({
  BLK_SIZE_MAX: 1n << 1n,
  BLK_SEG_MAX: 1n << 2n,
  BLK_RO: 1n << 5n,
  BLK_BLK_SIZE: 1n << 6n,
  BLK_FLUSH: 1n << 9n,
  BLK_TOPOLOGY: 1n << 10n,
  BLK_CONFIG_WCE: 1n << 11n,
  BLK_MQ: 1n << 12n,
  BLK_DISCARD: 1n << 13n,
  BLK_WRITE_ZEROES: 1n << 14n,
  SCSI_HOTPLUG: 1n << 1n,
  SCSI_CHANGE: 1n << 2n,
  INDIRECT_DESC: 1n << 28n,
  EVENT_IDX: 1n << 29n,
  VERSION_1: 1n << 32n,
  RING_PACKED: 1n << 34n,
});

export const has = (features: bigint, feature: bigint) => (features & feature) !== 0n;
