import { parentPort, workerData } from "node:worker_threads";
import { StreamSocket } from "../src/index.ts";

new StreamSocket(workerData, () => {});
parentPort?.postMessage("ready");
