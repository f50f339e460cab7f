import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { testLacking, testWith } from "../../support/peers.ts";

export const GUEST = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "guestio", "i386-guest");

export const testWithV86 = (programs) =>
  existsSync(GUEST) ? testWith(programs) : testLacking("the i386 guest is missing: run scripts/fetch-i386-guest");
