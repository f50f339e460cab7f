import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    projects: [
      {
        extends: true,
        test: {
          name: "quick",
          include: ["packages/*/test/**/*.test.ts", "test/**/*.test.ts"],
          exclude: ["test/long/**", "**/node_modules/**"],
        },
      },
      // These boot guests, start clusters or install the package.
      { extends: true, test: { name: "long", include: ["test/long/**/*.test.ts"] } },
    ],
    // Node 20 cannot load a worker written in TypeScript by itself.
    execArgv: ["--import", new URL("./test/support/register-typescript.js", import.meta.url).href, "--expose-gc"],
    setupFiles: ["test/support/seed.ts"],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
  },
});
