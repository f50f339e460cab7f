// The same tests again, over Node's streams.
import { describe, vi } from "vitest";

vi.stubEnv("GUESTIO_NO_ADDON", "1");

describe("without the addon", async () => {
  await import("./client.test.ts");
  await import("./reconnect.test.ts");
  await import("./server-handshake.test.ts");
  await import("./server-requests.test.ts");
  await import("./transport.test.ts");
});
