import Module, { createRequire } from "node:module";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { isMainThread } from "node:worker_threads";
import { codeOf, invalidArgument } from "@guestio/errors";

type Resolve = (specifier: string, context: object) => { url: string };
type ResolveHook = (specifier: string, context: object, next: Resolve) => { url: string };
/** The types of Node 20 lack this. */
type WithHooks = typeof Module & { registerHooks(hooks: { resolve: ResolveHook }): void };

/** Outside a package of type "module", tsx would make CommonJS of a file, and of a second copy of guestio for it. */
const asEsModule: ResolveHook = (specifier, context, next) => {
  const found = next(specifier, context);
  return new URL(found.url).pathname.endsWith(".ts") ? { ...found, format: "module" } : found;
};

/** The same hook for `register`, which is all that Node 20 has, and which prints a warning from Node 26 on. */
const AS_ES_MODULE = `export async function resolve(specifier, context, next) {
  const found = await next(specifier, context);
  return new URL(found.url).pathname.endsWith(".ts") ? { ...found, format: "module" } : found;
}`;

/** Hooks stay for the life of a thread, and each one slows every later import. */
let tsxLoaded: Promise<void> | undefined;

async function registerTsx(loader: string): Promise<void> {
  await import(pathToFileURL(loader).href);
  if (!isMainThread) {
    // Importing tsx registers it on the main thread alone. The CommonJS build of its API cannot find its own hooks.
    const api = createRequire(loader)
      .resolve("tsx/esm/api")
      .replace(/\.cjs$/, ".mjs");
    (await import(pathToFileURL(api).href)).register();
  }
  if (Number.parseInt(process.versions.node, 10) >= 26) (Module as WithHooks).registerHooks({ resolve: asEsModule });
  else Module.register(`data:text/javascript,${encodeURIComponent(AS_ES_MODULE)}`);
}

/** Before 22.18, Node cannot load TypeScript by itself. This loads the tsx of the file's project, if it has one. */
function loadTsx(path: string): Promise<void> | undefined {
  try {
    return registerTsx(createRequire(path).resolve("tsx"));
  } catch {
    return undefined;
  }
}

/** Imports a user's JavaScript or TypeScript file, by a path from the working directory. */
export async function importFile(file: string): Promise<Record<string, unknown>> {
  const path = resolve(file);
  const isTypeScript = /\.m?ts$/.test(path);
  if (isTypeScript) {
    tsxLoaded ??= loadTsx(path);
    await tsxLoaded;
  }
  try {
    return await import(pathToFileURL(path).href);
  } catch (error) {
    if (!isTypeScript || tsxLoaded || codeOf(error) !== "ERR_UNKNOWN_FILE_EXTENSION") throw error;
    throw invalidArgument(`${file}: this version of Node needs tsx to load TypeScript: npm install --save-dev tsx`);
  }
}
