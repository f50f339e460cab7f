import { defineConfig } from "vitest/config";

// These boot guests, install the package, or compare with a peer at length.
const LONG = [
  "test/long/**/*.test.ts",
  "test/{crash,fuzz}.test.ts",
  "test/bench/{against-fio,jobs}.test.ts",
  "packages/disk/test/backends/file/process.test.ts",
  "packages/formats/test/qcow2/with-qemu.test.ts",
  "packages/service/test/copies.test.ts",
];

export default defineConfig({
  test: {
    projects: [
      {
        extends: true,
        test: {
          name: "quick",
          include: ["packages/*/test/**/*.test.ts", "test/**/*.test.ts"],
          exclude: [...LONG, "**/node_modules/**"],
        },
      },
      { extends: true, test: { name: "long", include: LONG } },
      { extends: true, test: { name: "scsi", include: ["test/scsi/iscsi-test-cu.peer.ts"] } },
    ],
    // Node 20 cannot load a worker written in TypeScript by itself.
    execArgv: ["--import", new URL("./test/support/register-typescript.js", import.meta.url).href, "--expose-gc"],
    setupFiles: ["test/support/seed.ts", "test/support/environment.ts"],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
  },
});
