import type { Value } from "../jobs/value.ts";
import type { IologKind, ReplaySettings } from "./settings.ts";

function kindIn(value: Value): IologKind {
  const action = value.oneOf(["read", "write", "trim", "sync"] as const);
  return action === "sync" ? "flush" : action;
}

function alignmentIn(value: Value): number | undefined {
  const align = value.integer();
  return align === 0 ? undefined : Number.isInteger(Math.log2(align)) ? align : value.expected("a power of two");
}

export const REPLAY_OPTIONS = {
  read_iolog: (value) => ({ iolog: value.text() }),
  read_iolog_chunked: (value) => ({
    note: value.boolean() ? undefined : "read_iolog_chunked=0 has no effect: a log is always read in chunks",
  }),
  replay_no_stall: (value) => ({ replaysFlatOut: value.boolean() }),
  replay_time_scale: (value) => ({ replaySpeed: value.integer(1) / 100 }),
  replay_redirect: (value) => ({ replayTarget: value.text() }),
  replay_skip: (value) => ({ replaySkips: value.split(",").map(kindIn) }),
  replay_align: (value) => ({ replayAlign: alignmentIn(value) }),
  replay_scale: (value) => ({ replayScale: value.integer(1) }),
} satisfies Record<string, (value: Value) => ReplaySettings & { readonly note?: string }>;
