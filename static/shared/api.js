// The API, as a signed-in page, a capture device or a viewer link calls it.

const PATIENCE_MS = 15_000;
/** The slowest line that is waited for. A connection that has silently died is given up on the sooner. */
const BYTES_PER_MS = 4;

export class Refusal extends Error {
  /**
   * @param {number} status 0 if there was no answer.
   * @param {string} code
   * @param {string} message
   */
  constructor(status, code, message) {
    super(message);
    this.status = status;
    this.code = code;
    /** Whether trying again may help. What has no code came from a proxy or a captive portal. */
    this.isPassing = !code || status >= 500 || [408, 429].includes(status) || code === "body_incomplete";
  }
}

/**
 * @param {unknown} error
 * @returns {boolean}
 */
export function isPassing(error) {
  return error instanceof Refusal && error.isPassing;
}

/** @returns {Refusal} */
function unreachable() {
  return new Refusal(0, "", "the server cannot be reached");
}

export class Api {
  #headers;
  #credentials;

  /**
   * @param {Record<string, string>} headers
   * @param {RequestCredentials} credentials
   */
  constructor(headers = {}, credentials = "omit") {
    this.#headers = headers;
    this.#credentials = credentials;
  }

  /** @returns {Api} */
  static ofSession() {
    const token = document.querySelector("[name=csrf_token]")?.getAttribute("value") ?? "";
    return new Api({ "x-csrf-token": token }, "same-origin");
  }

  /**
   * @param {string} token
   * @returns {Api}
   */
  static ofDevice(token) {
    return new Api({ authorization: `Bearer ${token}` });
  }

  /**
   * @param {string} path
   * @param {{method?: string, headers?: Record<string, string>, body?: BodyInit}} request
   * @param {number} size How many bytes will go either way.
   * @returns {Promise<Response>}
   */
  async #send(path, request, size) {
    const headers = { accept: "application/json", ...this.#headers, ...request.headers };
    const signal = AbortSignal.timeout(PATIENCE_MS + Math.ceil(size / BYTES_PER_MS));
    const response = await fetch(path, { ...request, headers, signal, credentials: this.#credentials }).catch(() => undefined);
    if (response?.ok) {
      return response;
    }
    const error = (await response?.json().catch(() => undefined))?.error;
    throw response && error?.code ? new Refusal(response.status, error.code, error.message) : unreachable();
  }

  /**
   * @param {string} path
   * @param {{method?: string, headers?: Record<string, string>, body?: BodyInit}} request
   * @param {number} size
   * @returns {Promise<any>}
   */
  async json(path, request = {}, size = 0) {
    const response = await this.#send(path, request, size);
    return response.status === 204 ? undefined : response.json().catch(() => Promise.reject(unreachable()));
  }

  /**
   * @param {string} path
   * @param {number} size
   * @returns {Promise<import("../bytes.js").Bytes>}
   */
  async bytes(path, size) {
    const response = await this.#send(path, {}, size);
    return response.arrayBuffer().then((body) => new Uint8Array(body), () => Promise.reject(unreachable()));
  }

  /**
   * @param {string} path
   * @param {object} body
   * @param {string} method
   * @returns {Promise<any>}
   */
  post(path, body = {}, method = "POST") {
    return this.json(path, { method, headers: { "content-type": "application/json" }, body: JSON.stringify(body) });
  }

  /**
   * Every page of a list.
   * @param {string} path
   * @param {string} plural
   * @returns {Promise<any[]>}
   */
  async list(path, plural) {
    let page = await this.json(path);
    const items = page[plural];
    while (page.next_cursor) {
      page = await this.json(`${path}?cursor=${encodeURIComponent(page.next_cursor)}`);
      items.push(...page[plural]);
    }
    return items;
  }
}
