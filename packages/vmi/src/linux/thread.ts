import type { FieldsOf } from "../profile/declaration.ts";
import type { GuestStruct } from "../walk/guest-struct.ts";
import { type Kernel, textOf, toId } from "./kernel.ts";

export const TASK_STRUCTS = {
  task: {
    struct: "task_struct",
    fields: {
      state: "__state",
      exitState: "exit_state",
      flags: "flags",
      tasks: "tasks",
      memory: "mm",
      id: "pid",
      processId: "tgid",
      parent: "real_parent",
      threadNode: "thread_node",
      started: "start_boottime",
      credentials: "real_cred",
      name: "comm",
      kthread: { optional: "worker_private" },
      fs: "fs",
      files: "files",
      signal: "signal",
    },
  },
  kthread: { struct: "kthread", optional: true, fields: { name: { optional: "full_name" } } },
} as const;

export type TaskFields = GuestStruct<FieldsOf<typeof TASK_STRUCTS.task>>;

/** After "running", by the bits of a task's state from the lowest. The words are those of /proc/PID/status. */
const STATES = ["running", "sleeping", "disk sleep", "stopped", "tracing stop", "dead", "zombie", "parked"] as const;
export type LinuxState = (typeof STATES)[number] | "idle";

const [TASK_REPORT, TASK_IDLE, TASK_RTLOCK_WAIT, TASK_FROZEN] = [0x7fn, 0x402n, 0x1000n, 0x8000n];
const PF_KTHREAD = 0x20_0000n;

/** A `task_struct`, as it was when its first field was asked for. What it points to is read at each use. */
export abstract class Task {
  readonly address: bigint;
  protected readonly kernel: Kernel;
  #fields: TaskFields | undefined;

  constructor(kernel: Kernel, address: bigint) {
    this.kernel = kernel;
    this.address = address;
  }

  get id(): number {
    return toId(this.fields.get("id"));
  }

  /** At most 15 bytes, but a kernel thread keeps its whole name. */
  get name(): string {
    const { kernel, fields } = this;
    const reader = kernel.profile.resolve(TASK_STRUCTS).kthread;
    const kthread = this.isKernelThread && fields.get("kthread");
    const whole = reader && kthread && kernel.struct(reader, kthread).get("name");
    return whole ? kernel.string(whole) : textOf(fields.bytes("name"));
  }

  get isKernelThread(): boolean {
    return (this.fields.get("flags") & PF_KTHREAD) !== 0n;
  }

  get state(): LinuxState {
    const state = this.fields.get("state");
    if (state & (TASK_RTLOCK_WAIT | TASK_FROZEN)) return "disk sleep";
    if ((state & TASK_IDLE) === TASK_IDLE) return "idle";
    const reported = Number((state | this.fields.get("exitState")) & TASK_REPORT);
    return STATES[32 - Math.clz32(reported)] as LinuxState;
  }

  /** By the guest's clock. */
  get createTime(): Date {
    return this.kernel.dateOf(this.fields.get("started"));
  }

  protected get fields(): TaskFields {
    this.#fields ??= this.kernel.struct(this.kernel.profile.resolve(TASK_STRUCTS).task, this.address);
    return this.#fields;
  }
}

export class LinuxThread extends Task {
  get processId(): number {
    return toId(this.fields.get("processId"));
  }
}
