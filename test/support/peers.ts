import { accessSync, constants, existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";
import { test } from "vitest";

function isInstalled(program) {
  return `${process.env.PATH}${delimiter}/usr/sbin`.split(delimiter).some((folder) => {
    try {
      accessSync(join(folder, program), constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

/**
 * A `test` for tests that run other programs, given as `{ program: packageThatHasIt }`.
 * Where one is missing the tests skip and say what to install, but in CI they fail.
 */
export function testWith(programs) {
  const missing = Object.entries(programs).filter(([program]) => !isInstalled(program));
  if (missing.length === 0) return test;
  return testLacking(missing.map(([program, from]) => `${program} is missing: install ${from}`).join("; "));
}

/** The `test` for tests that lack something which .ci/install-peers provides. */
export function testLacking(advice) {
  if (process.env.CI) throw new Error(advice);
  console.warn(`skipping tests, as ${advice}`);
  return test.skip;
}

/** The path of third-party sample files, which are not part of the project, or undefined where they are absent. */
export function samplesOf(name) {
  const folder = process.env.GUESTIO_SAMPLES ?? fileURLToPath(new URL("../../../shared", import.meta.url));
  return existsSync(join(folder, name)) ? join(folder, name) : undefined;
}

/** For tests that are made from a list of samples. Without the samples the list is empty, so one skipped test says so. */
export function showMissingSamples(name) {
  if (!samplesOf(name)) test.skip(`the tests on the samples in ${name}/, which GUESTIO_SAMPLES would hold`);
}
