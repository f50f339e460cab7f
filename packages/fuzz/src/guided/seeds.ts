import { connect } from "node:net";
import { type Disk, ramDisk } from "@guestio/disk";
import { createVhd } from "@guestio/formats";
import { withServer } from "../targets/nbd/served.ts";
import { exerciseClient } from "../targets/nbd/wrong-replies.ts";
import { bigEndian } from "../targets/values.ts";

const PATIENCE_MS = 60_000;

export async function smallVhd(type: "fixed" | "dynamic"): Promise<Disk> {
  const file = ramDisk(0);
  await createVhd(file, { size: 8192, type });
  return file;
}

/** Three sectors that each hold a table with one entry of this type, and the signature of a GPT. */
export function smallMbr(type: number): Uint8Array {
  const sector = Buffer.alloc(512);
  sector.write("EFI PART");
  sector.writeUInt8(type, 450);
  sector.writeUInt32LE(1, 454);
  sector.writeUInt32LE(64, 458);
  sector.writeUInt16BE(0x55aa, 510);
  return Buffer.concat([sector, sector, sector]);
}

/** A conversation of our client and server. The server's side is in records, one for each of the client's turns. */
export async function recordNbd(): Promise<{ fromClient: Buffer; fromServer: Buffer }> {
  const said: Buffer[] = [];
  const turns: Buffer[][] = [[]];
  await withServer(512, (path) =>
    exerciseClient(
      `${path}2`,
      (client) => {
        const server = connect(path).on("error", () => {});
        client.on("close", () => server.destroy());
        client.on("data", (bytes) => said.push(bytes) && turns.push([])).pipe(server);
        server.on("data", (bytes) => turns.at(-1)?.push(bytes)).pipe(client);
      },
      PATIENCE_MS,
    ),
  );
  const records = turns.map((parts) => Buffer.concat(parts)).flatMap((bytes) => [bigEndian(bytes.length, 2), bytes]);
  return { fromClient: Buffer.concat(said), fromServer: Buffer.concat(records) };
}
