import type { FieldsOf } from "../profile/declaration.ts";
import { GuestStruct } from "../walk/guest-struct.ts";
import { WindowsObject } from "./object.ts";
import { toDate, toId } from "./values.ts";

const STRUCTS = {
  thread: {
    struct: "_ETHREAD",
    fields: {
      id: "Cid.UniqueThread",
      processId: "Cid.UniqueProcess",
      state: { optional: "Tcb.State" },
      teb: { optional: "Tcb.Teb" },
      createTime: { optional: "CreateTime" },
      startAddress: { optional: "StartAddress" },
      win32StartAddress: { optional: "Win32StartAddress" },
    },
  },
} as const;

/** KTHREAD_STATE, which the tables of Windows 7 lack. */
const STATES = [
  "Initialized",
  "Ready",
  "Running",
  "Standby",
  "Terminated",
  "Waiting",
  "Transition",
  "DeferredReady",
  "GateWait",
  "WaitingForProcessInSwap",
];

export class WindowsThread extends WindowsObject {
  static readonly type = "Thread";
  #struct: GuestStruct<FieldsOf<typeof STRUCTS.thread>> | undefined;

  get id(): number {
    return toId("the thread id", this.#fields.get("id"));
  }

  get processId(): number {
    return toId("the thread's process id", this.#fields.get("processId"));
  }

  /** Such as "Running" or "Waiting", or the number of a state that has no name. */
  get state(): string | undefined {
    const state = this.#fields.get("state");
    return state === undefined ? undefined : (STATES[Number(state)] ?? String(state));
  }

  /** Undefined for a thread of the kernel. */
  get teb(): bigint | undefined {
    return this.#fields.get("teb") || undefined;
  }

  /** The routine that its creator named. */
  get startAddress(): bigint | undefined {
    return this.#fields.get("win32StartAddress") || this.#fields.get("startAddress") || undefined;
  }

  get createTime(): Date | undefined {
    return toDate(this.#fields.get("createTime"));
  }

  get #fields() {
    this.#struct ??= new GuestStruct(this.kernel.profile.resolve(STRUCTS).thread, this.kernel.space, this.address);
    return this.#struct;
  }
}
