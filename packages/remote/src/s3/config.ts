// Where a store is and who is asking, from the options, then AWS's variables, then its files. No server is asked.
import { isIP } from "node:net";
import { messageOf, shellWord } from "@guestio/errors";
import { Refusal } from "../http/failures.ts";
import { hostOf } from "../http/proxy.ts";
import type { S3Address } from "./address.ts";
import type { S3Credentials, S3Options } from "./options.ts";
import { type Profile, readProfile } from "./profile.ts";
import { readSettingsFile } from "./settings-file.ts";

export interface StoreConfig {
  /** Without one, the store is AWS's. */
  readonly endpoint: URL | undefined;
  readonly region: string;
  /** Without them, requests are not signed. */
  readonly credentials: S3Credentials | undefined;
  readonly addressingStyle: string | undefined;
  readonly fips: boolean;
  readonly dualStack: boolean;
  readonly ca: string | undefined;
  readonly retries: number | undefined;
}

/** It becomes part of a host's name. */
export const isRegion = (text: string): boolean => /^[\w-]{1,63}$/.test(text);

/** These get credentials from another server or program. Going on without would act as someone else. */
const INDIRECT = ["role_arn", "sso_session", "sso_start_url", "login_session"];

function keysFrom(where: string, get: (name: string) => string | undefined): S3Credentials | undefined {
  const [accessKeyId, secretAccessKey] = [get("aws_access_key_id"), get("aws_secret_access_key")];
  if (accessKeyId === undefined && secretAccessKey === undefined) return undefined;
  if (accessKeyId === undefined || secretAccessKey === undefined) {
    throw new Refusal(`${where} has only one of the access key's ID and its secret`);
  }
  return { accessKeyId, secretAccessKey, sessionToken: get("aws_session_token") };
}

function keysOf({ name, config, credentials }: Profile): S3Credentials | undefined {
  const where = `the profile ${name}`;
  const has = (setting: string) => config.has(setting) || credentials.has(setting);
  const keys = keysFrom(where, (key) => credentials.get(key)) ?? keysFrom(where, (key) => config.get(key));
  const indirect = (keys ? INDIRECT : [...INDIRECT, "credential_process"]).find(has);
  if (indirect === undefined) return keys;
  const remedy = `eval "$(aws configure export-credentials --profile ${shellWord(name)} --format env)"`;
  throw new Refusal(`${where} has ${indirect}, and only stored keys are used; set some with: ${remedy}`);
}

function parseEndpoint(text: string): URL {
  const url = /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (url && url.username + url.password + url.search === "") return url;
  // The text may hold a secret.
  throw new Refusal("the endpoint (AWS_ENDPOINT_URL) must be an http:// or https:// URL without a user or a query");
}

function readBundle(path: string): string {
  try {
    return readSettingsFile(path);
  } catch (error) {
    throw new Refusal(`cannot read the certificates of AWS_CA_BUNDLE: ${messageOf(error)}`);
  }
}

export async function readConfig(options: S3Options, env: NodeJS.ProcessEnv = process.env): Promise<StoreConfig> {
  const variable = (name: string) => env[name.toUpperCase()]?.trim() || undefined;
  const profile = readProfile(options.profile ?? variable("aws_profile") ?? variable("aws_default_profile"), env);
  const stored = (name: string) => profile.credentials.get(name) ?? profile.config.get(name);
  const setting = (name: string) => variable(`aws_${name}`) ?? stored(`s3.${name}`) ?? stored(name);
  const isOn = (name: string) => setting(name)?.toLowerCase() === "true";

  const configured =
    variable("aws_endpoint_url_s3") ??
    variable("aws_endpoint_url") ??
    profile.services.get("s3.endpoint_url") ??
    setting("endpoint_url");
  const endpoint = options.endpoint ?? (isOn("ignore_configured_endpoint_urls") ? undefined : configured);
  const region =
    options.region ?? variable("aws_region") ?? variable("aws_default_region") ?? setting("region") ?? "us-east-1";
  if (!isRegion(region)) throw new Refusal(`${JSON.stringify(region)} is not the name of a region`);
  const attempts = setting("max_attempts");
  if (attempts !== undefined && !/^[1-9]\d{0,5}$/.test(attempts)) {
    throw new Refusal(`AWS_MAX_ATTEMPTS must be a whole number from 1 on, not ${JSON.stringify(attempts)}`);
  }
  // As in AWS's command, keys in the environment give way only to a profile that the caller names.
  const credentials =
    options.credentials ??
    (options.profile === undefined ? keysFrom("the environment", variable) : undefined) ??
    keysOf(profile);
  const bundle = setting("ca_bundle");
  return {
    endpoint: endpoint === undefined ? undefined : parseEndpoint(String(endpoint)),
    region,
    credentials,
    addressingStyle: stored("s3.addressing_style"),
    fips: isOn("use_fips_endpoint"),
    dualStack: isOn("use_dualstack_endpoint"),
    ca: options.ca ?? (bundle === undefined ? undefined : readBundle(bundle)),
    retries: options.retries ?? (attempts === undefined ? undefined : Number(attempts) - 1),
  };
}

/** Signatures cover text in which all but RFC 3986's unreserved characters are encoded. */
export const encode = (text: string): string =>
  encodeURIComponent(text).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);

function awsEndpoint({ region, fips, dualStack }: StoreConfig): URL {
  const domain = region.startsWith("cn-") ? "amazonaws.com.cn" : "amazonaws.com";
  return new URL(`https://s3${fips ? "-fips" : ""}${dualStack ? ".dualstack" : ""}.${region}.${domain}`);
}

/** The URL of an object, or with an empty key that of its bucket. */
export function urlOf(config: StoreConfig, { bucket, key }: Pick<S3Address, "bucket" | "key">): URL {
  const base = config.endpoint ?? awsEndpoint(config);
  const style = config.addressingStyle ?? "auto";
  // A name with a dot would not match the wildcard in the server's certificate.
  const fitsHost = /^[a-z0-9][a-z0-9-]{1,61}[a-z0-9]$/.test(bucket) && !isIP(hostOf(base));
  const isInHost = fitsHost && (style === "virtual" || (style === "auto" && config.endpoint === undefined));
  const folder = base.pathname.replace(/\/+$/, "");
  const start = isInHost ? `${bucket}.${base.host}${folder}` : `${base.host}${folder}/${bucket}`;
  return new URL(`${base.protocol}//${start}/${key.split("/").map(encode).join("/")}`);
}
