// AWS's shared `config` and `credentials` files.
import { homedir } from "node:os";
import { codeOf, messageOf } from "@guestio/errors";
import { Refusal } from "../http/failures.ts";
import { readSettingsFile } from "./settings-file.ts";

/** Settings by name. One that is indented below `s3 =` is named as `s3.addressing_style`. */
type Section = ReadonlyMap<string, string>;

function parseSections(path: string, text: string): Map<string, Section> {
  const sections = new Map<string, Map<string, string>>();
  let section: Map<string, string> | undefined;
  let above: { readonly name: string; readonly indent: number; readonly isGroup: boolean } | undefined;
  for (const [index, whole] of text.split(/\r\n?|\n/).entries()) {
    const line = whole.replace(/(^|\s)[#;].*/, "").trim();
    if (line === "") continue;
    const [, title] = /^\[(.*?)\]([#;].*)?$/.exec(line) ?? [];
    if (title !== undefined) {
      const name = title.replace(/["']/g, "").trim().replace(/\s+/, " ");
      section = sections.get(name) ?? new Map();
      sections.set(name, section);
      above = undefined;
      continue;
    }
    const indent = whole.search(/\S/);
    const parent = above && indent > above.indent ? above : undefined;
    const split = line.search(/[=:]/);
    // Another program's setting may go on over several lines.
    if (parent && split < 1) continue;
    // The line itself may hold a secret.
    if (!section || split < 1)
      throw new Refusal(`${path}, line ${index + 1}: expected [NAME], or KEY = VALUE below one`);
    const [name, value] = [line.slice(0, split).trim().toLowerCase(), line.slice(split + 1).trim()];
    if (value !== "") section.set(parent?.isGroup ? `${parent.name}.${name}` : name, value);
    if (!parent?.isGroup) above = { name, indent, isGroup: value === "" };
  }
  return sections;
}

function readSections(given: string, env: NodeJS.ProcessEnv): Map<string, Section> {
  const path = given.replace(/^~(?=\/)/, () => env.HOME || homedir());
  try {
    return parseSections(path, readSettingsFile(path));
  } catch (error) {
    if (error instanceof Refusal) throw error;
    if (codeOf(error) === "ENOENT" || codeOf(error) === "ENOTDIR") return new Map();
    throw new Refusal(`cannot read ${path}: ${messageOf(error)}`);
  }
}

export interface Profile {
  readonly name: string;
  /** What the two files say of it. */
  readonly config: Section;
  readonly credentials: Section;
  /** The `[services NAME]` section that it names. */
  readonly services: Section;
}

/** The profile with this name, or else the default one, which need not exist. */
export function readProfile(chosen: string | undefined, env: NodeJS.ProcessEnv): Profile {
  const name = chosen ?? "default";
  const configPath = env.AWS_CONFIG_FILE || "~/.aws/config";
  const credentialsPath = env.AWS_SHARED_CREDENTIALS_FILE || "~/.aws/credentials";
  const configs = readSections(configPath, env);
  const config = configs.get(`profile ${name}`) ?? (name === "default" ? configs.get(name) : undefined);
  const credentials = readSections(credentialsPath, env).get(name);
  if (!config && !credentials && name !== "default") {
    throw new Refusal(`${configPath} has no [profile ${name}], and ${credentialsPath} has no [${name}]`);
  }
  const servicesName = config?.get("services");
  const services = servicesName === undefined ? new Map() : configs.get(`services ${servicesName}`);
  // Going on would send the requests to AWS instead.
  if (!services) throw new Refusal(`${configPath} has no [services ${servicesName}], which its profile ${name} names`);
  return { name, config: config ?? new Map(), credentials: credentials ?? new Map(), services };
}
