import { readPointer } from "../walk/pointers.ts";
import { WindowsObject } from "./object.ts";
import { readString } from "./values.ts";

const STRUCTS = {
  file: { struct: "_FILE_OBJECT", fields: { name: "FileName", device: { optional: "DeviceObject" } } },
} as const;

export class WindowsFile extends WindowsObject {
  static readonly type = "File";

  /** The path on its device, as it was opened. It is empty if the device itself was. */
  override get name(): string {
    return readString(this.kernel.space, this.address + BigInt(this.#fields.name.offset));
  }

  /** The name of its device, such as "HarddiskVolume2". */
  get deviceName(): string | undefined {
    const field = this.#fields.device;
    const device = field && readPointer(this.kernel.space, this.address + BigInt(field.offset));
    return device ? new WindowsObject(this.kernel, device).name : undefined;
  }

  get #fields() {
    return this.kernel.profile.resolve(STRUCTS).file.fields;
  }
}
