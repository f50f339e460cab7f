// `npm run surface` adds today's public names, flags and JSON keys to the list of those that are promised.
// It never takes one away. Given the path of another built checkout, it adds that one's.
import { writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { LIST, promised, surfaceOf } from "../test/released/surface.ts";
import { CHECKOUT } from "../test/support/run.ts";

const before = promised();
const all = new Set([...before, ...(await surfaceOf(resolve(process.argv[2] ?? CHECKOUT)))]);
writeFileSync(LIST, `${[...all].sort().join("\n")}\n`);
console.log(`added ${all.size - before.length}, so ${all.size} are promised`);
