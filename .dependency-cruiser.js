/** A package imports only from the rows above its own. docs/architecture.md says what each is for. */
const rows = [
  ["errors"],
  ["native", "clock", "select", "layout"],
  ["guestmem", "flow"],
  ["disk", "pci", "vmi"],
  ["layers", "formats", "remote", "nbd", "fuse", "scsi", "nvme"],
  ["virtio"],
  ["testing", "source"],
  ["image", "workload"],
  ["crash", "service"],
  ["fuzz"],
  ["cli"],
];

const inside = (names) => `^packages/(${names.join("|")})/`;
const forbid = (name, from, to) => ({ name, severity: "error", from, to });

export default {
  forbidden: [
    ...rows.map((row, index) =>
      forbid(
        "only-rows-above",
        { path: inside(row) },
        { path: inside(rows.slice(index).flat()), pathNot: "^packages/$1/" },
      ),
    ),
    forbid(
      "only-through-index",
      { path: "^packages/([^/]+)/" },
      { path: "^packages/", pathNot: ["^packages/$1/", "^packages/[^/]+/src/index\\.ts$"] },
    ),
    forbid(
      "storage-without-flow",
      { path: "^packages/", pathNot: inside(["flow", "cli"]) },
      { path: inside(["flow"]) },
    ),
    forbid("flow-without-storage", { path: inside(["flow"]) }, { path: inside(["native"]) }),
    forbid("no-test-runner", { path: "^packages/" }, { path: "node_modules/@?vitest" }),
    forbid("no-circles", {}, { circular: true }),
    forbid("resolvable", {}, { couldNotResolve: true }),
  ],
  options: {
    doNotFollow: { path: "node_modules" },
    tsPreCompilationDeps: true,
    enhancedResolveOptions: { exportsFields: ["exports"], conditionNames: ["import", "node", "default", "types"] },
  },
};
