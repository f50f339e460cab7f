import type { RequestBuffers } from "@guestio/guestmem";
import type { DiskRequest, ReadRequest, WriteRequest } from "./backend.ts";

/**
 * A read or write that its owner fills in again for each request, so that none is allocated. It is lent to `forward`
 * until the completion is called. A `submit` method may keep its request for longer, so it is given a copy.
 */
export class RequestRecord {
  // These are a request's own properties, so that a layer can spread them into another request.
  protected kind: "read" | "write" = "read";
  protected offset = 0;
  protected buffers: RequestBuffers | undefined = undefined;
  protected fua: boolean | undefined = undefined;

  read(offset: number, buffers: RequestBuffers): ReadRequest {
    return this.#fill("read", offset, buffers, undefined) as ReadRequest;
  }

  write(offset: number, buffers: RequestBuffers, fua = false): WriteRequest {
    return this.#fill("write", offset, buffers, fua) as WriteRequest;
  }

  #fill(kind: "read" | "write", offset: number, buffers: RequestBuffers, fua: boolean | undefined): unknown {
    this.kind = kind;
    this.offset = offset;
    this.buffers = buffers;
    this.fua = fua;
    return this;
  }
}

/** The request itself, or a copy if its owner will change it. */
export function snapshotOf(request: DiskRequest): DiskRequest {
  if (!((request as unknown) instanceof RequestRecord)) return request;
  const { kind, offset, buffers, fua } = request as Omit<WriteRequest, "kind"> & { kind: "read" | "write" };
  return kind === "read" ? { kind, offset, buffers } : { kind, offset, buffers, fua };
}
