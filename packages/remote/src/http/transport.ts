import http, { type IncomingMessage } from "node:http";
import https from "node:https";

export interface TransportOptions {
  readonly headers: Readonly<Record<string, string>>;
  readonly ca: string | undefined;
  readonly connections: number;
  readonly timeout: number;
}

/** A failure that asking again would only repeat. */
export class Refusal extends Error {}

const MAX_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];

function redirectTarget(from: URL, location: string | undefined): URL {
  if (location === undefined || !URL.canParse(location, from.href))
    throw new Refusal("a redirect leads to no valid URL");
  const to = new URL(location, from);
  if (to.protocol === "https:" || (to.protocol === "http:" && from.protocol === "http:")) return to;
  throw new Refusal(`a redirect from ${from.protocol} to ${to.protocol} is not followed`);
}

/** Sends GET requests for one URL over connections that are kept open. */
export class Transport {
  readonly #origin: string;
  readonly #options: TransportOptions;
  readonly #http: http.Agent;
  readonly #https: https.Agent;

  constructor(url: URL, options: TransportOptions) {
    const pooling = { keepAlive: true, maxSockets: options.connections };
    this.#origin = url.origin;
    this.#options = options;
    this.#http = new http.Agent(pooling);
    this.#https = new https.Agent({ ...pooling, ca: options.ca });
  }

  /** Follows redirects, and tells where they ended. The caller reads the response to its end, or destroys it. */
  async get(start: URL, headers: Record<string, string>): Promise<{ url: URL; response: IncomingMessage }> {
    let url = start;
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const response = await this.#send(url, headers);
      if (!REDIRECTS.includes(response.statusCode ?? 0)) return { url, response };
      response.destroy();
      url = redirectTarget(url, response.headers.location);
    }
    throw new Refusal(`there is no end after ${MAX_REDIRECTS} redirects`);
  }

  close(): void {
    this.#http.destroy();
    this.#https.destroy();
  }

  #send(url: URL, ownHeaders: Record<string, string>): Promise<IncomingMessage> {
    const { timeout } = this.#options;
    // The user's headers are often credentials, which are not for the server that a redirect names.
    const headers = {
      "user-agent": "guestio",
      ...(url.origin === this.#origin && this.#options.headers),
      ...ownHeaders,
    };
    const [client, agent] = url.protocol === "https:" ? [https, this.#https] : [http, this.#http];
    return new Promise((resolve, reject) => {
      let response: IncomingMessage | undefined;
      const request = client.get(url, { agent, headers, timeout }, (received) => {
        response = received;
        resolve(received);
      });
      request.on("error", reject);
      request.on("timeout", () => (response ?? request).destroy(new Error(`the server was silent for ${timeout} ms`)));
    });
  }
}
