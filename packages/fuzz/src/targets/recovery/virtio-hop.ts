import { backendOver, Disk, DiskError, forward, InFlight } from "@guestio/disk";
import { GuestMemory } from "@guestio/guestmem";
import {
  BlockDriver,
  BlockModel,
  blockSettings,
  DRIVER_FEATURES,
  DRIVER_MEMORY_SIZE,
  DRIVER_QUEUE,
  Journal,
} from "@guestio/virtio";
import { type Opener, type Running, Server } from "./server.ts";
import type { Process, World } from "./world.ts";

/** The disk as a device sees it. Once either side is killed, no request starts or ends, so the ring stays as it is. */
function whileAlive({ process, disk }: Running, client: Process, inFlight: InFlight): Disk {
  const isAlive = () => process.isAlive && client.isAlive;
  return new Disk(
    backendOver(disk, {
      start(request, completion) {
        if (!isAlive()) return;
        const leave = inFlight.enter();
        const end = (report: () => void) => {
          leave();
          if (isAlive()) report();
        };
        forward(disk, request, {
          resolve: () => end(() => completion.resolve()),
          reject: (error) => end(() => completion.reject(error)),
        });
      },
    }),
  );
}

/**
 * What a vhost-user connection sets up, without its socket: our virtio-blk driver and device on one ring, with the
 * in-flight journal. The device's process is killed and the next takes up the ring, and the driver is never told.
 */
export function virtioHop(world: World, below: Opener): Opener {
  const server = new Server(world, below);
  const inFlight = new InFlight();
  let restart: (() => Promise<void>) | undefined;

  world.faults.push(() => {
    // A loss that only the killed process knew of could be reported by nobody.
    if (!restart || !server.process || server.process.isForgetful || world.mayHaveLost) return;
    const restarted = restart;
    restart = undefined;
    world.note("a vhost-user server is killed");
    world.silentRestarts++;
    server.kill();
    world.inBackground(restarted().finally(() => world.silentRestarts--));
  });

  return async (client) => {
    await inFlight.settled();
    const first = await server.running();
    if (!client.isAlive || !first.process.isAlive) throw new DiskError("DISK_IO", "vhost-user: a process was killed");
    const memory = GuestMemory.allocate(DRIVER_MEMORY_SIZE);
    const area = GuestMemory.allocate(16384);
    let queue: ReturnType<BlockModel["openQueue"]>["server"] | undefined;

    function modelOn(running: Running): BlockModel {
      const report = ({ message }: Error) => world.observe(message);
      const model = new BlockModel(whileAlive(running, client, inFlight), blockSettings({}, 1), report);
      model.acceptFeatures(DRIVER_FEATURES);
      return model;
    }

    function serve(model: BlockModel, process: Process): void {
      const { server: started } = model.openQueue(0, {
        memory,
        layout: DRIVER_QUEUE,
        position: undefined,
        journal: new Journal(area, 0, DRIVER_QUEUE.size),
        interrupt: () => client.isAlive && driver.collect(),
        onBroken: (error) => world.condemn(error),
      });
      queue = started;
      process.onKill(() => started.pause());
      started.resume();
      restart = async () => {
        const next = await server.running();
        if (client.isAlive) serve(modelOn(next), next.process);
      };
    }

    const model = modelOn(first);
    const stop = () => {
      restart = undefined;
      queue?.pause();
    };
    const driver = new BlockDriver({
      name: "vhost-user",
      memory,
      features: model.features,
      config: model.readConfig(0, 256),
      readOnly: false,
      kick: () => queue?.kick(),
      setBusy() {},
      close: async () => queue?.pause(),
    });
    serve(model, first.process);
    client.onKill(() => {
      stop();
      driver.fail("the driver's process was killed");
    });
    return new Disk(driver);
  };
}
