import { expect, test } from "vitest";
import { CHECKOUT, run } from "./support/run.ts";

// Vitest strips types without checking them, so the assertions in inference/ go to the compiler.
test("disk, flow, layout and select infer the types that inference/ expects", async () => {
  const args = ["node_modules/typescript/bin/tsc", "--project", "test/inference"];
  expect(await run(process.execPath, args, { cwd: CHECKOUT })).toMatchObject({ status: 0, stdout: "" });
});
