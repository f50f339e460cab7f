// What `--output=json` prints: qemu-img's keys, for scripts that were written for it.
import type { CheckReport, Qcow2Info, VmdkInfo } from "@guestio/formats";
import type { ImageInfo } from "@guestio/image";
import { atPath, type ImageFormat, qemuNameOf } from "@guestio/source";

const NS_PER_SECOND = 1e9;

function qcow2Keys(info: Qcow2Info): object {
  const snapshots = info.snapshotList?.map(({ id, name, vmStateSize, dateSeconds, dateNs, vmClockNs }) => ({
    id,
    name,
    "vm-state-size": vmStateSize,
    "date-sec": dateSeconds,
    "date-nsec": dateNs,
    "vm-clock-sec": Math.floor(vmClockNs / NS_PER_SECOND),
    "vm-clock-nsec": vmClockNs % NS_PER_SECOND,
  }));
  const bitmaps = info.bitmaps?.map(({ name, granularity, inUse, auto }) => ({
    name,
    granularity,
    flags: [...(inUse ? ["in-use"] : []), ...(auto ? ["auto"] : [])],
  }));
  const ofVersion3 = {
    corrupt: info.corrupt,
    "lazy-refcounts": info.lazyRefcounts,
    "extended-l2": info.subclusters,
    "data-file": info.dataFile,
    bitmaps,
  };
  return {
    "cluster-size": info.clusterSize,
    "dirty-flag": info.dirty,
    encrypted: info.encrypted,
    snapshots,
    "format-specific": {
      type: "qcow2",
      data: {
        compat: info.version === 3 ? "1.1" : "0.10",
        "compression-type": info.compression,
        "refcount-bits": info.refcountBits,
        ...(info.version === 3 && ofVersion3),
      },
    },
  };
}

const vmdkKeys = ({ grainSize, vmdkType }: VmdkInfo): object => ({
  "cluster-size": grainSize,
  "format-specific": { type: "vmdk", data: { "create-type": vmdkType } },
});

const backingKeys = (source: string, { backingFile, backingFormat }: Qcow2Info | VmdkInfo): object => ({
  "backing-filename": backingFile,
  "full-backing-filename": backingFile && atPath(source).follow(backingFile).name,
  "backing-filename-format": backingFormat,
});

export function qemuInfoOf(info: ImageInfo): object {
  return {
    filename: info.source,
    format: qemuNameOf(info.format),
    "virtual-size": info.size,
    "actual-size": info.allocatedSize,
    "cluster-size": "blockSize" in info ? info.blockSize : undefined,
    "dirty-flag": false,
    ...(info.format === "qcow2" && qcow2Keys(info)),
    ...(info.format === "vmdk" && vmdkKeys(info)),
    ...(info.format === "raw" && info.luksVersion !== undefined && { encrypted: true }),
    ...("backingFile" in info && backingKeys(info.source, info)),
  };
}

/** As in qemu-img, a count of zero is left out. */
export function qemuCheckOf(filename: string, report: CheckReport & { readonly format: ImageFormat }): object {
  return {
    filename,
    format: qemuNameOf(report.format),
    "check-errors": 0,
    corruptions: report.errorCount || undefined,
    leaks: report.leakedClusters || undefined,
    "leaks-fixed": report.repairedClusters || undefined,
  };
}
