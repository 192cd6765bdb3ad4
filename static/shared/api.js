// The API client for signed-in pages, capture devices and viewer links.

const REQUEST_TIMEOUT_MS = 15_000;
/**
 * The slowest supported connection. Timeouts scale with the transfer's size at this rate, so a dead
 * connection is detected quickly on small requests.
 */
const MIN_BYTES_PER_MS = 4;

export class ApiError extends Error {
  /**
   * @param {number} status The HTTP status, or 0 if the server did not respond.
   * @param {string} code
   * @param {string} message
   */
  constructor(status, code, message) {
    super(message);
    this.status = status;
    this.code = code;
    /**
     * Whether a retry may succeed. An error with no code came from the network, a proxy or a
     * captive portal.
     */
    this.isTransient = !code || status >= 500 || [408, 429].includes(status) || code === "body_incomplete";
  }
}

/**
 * @param {unknown} error
 * @returns {boolean}
 */
export function isTransient(error) {
  return error instanceof ApiError && error.isTransient;
}

/**
 * Redirects to the step-up page if the request needs re-authentication. The user returns to the
 * current page afterwards.
 * @template Result
 * @param {Promise<Result>} request
 * @returns {Promise<Result>}
 */
export function redirectOnStepUp(request) {
  return request.catch((error) => {
    if (error instanceof ApiError && error.code === "step_up_required") {
      location.assign(`/account/second-factor?next=${encodeURIComponent(location.pathname)}`);
    }
    throw error;
  });
}

/** @returns {string} */
export function csrfToken() {
  return document.querySelector("[name=csrf_token]")?.getAttribute("value") ?? "";
}

/** @returns {ApiError} */
function unreachableError() {
  return new ApiError(0, "", "the server cannot be reached");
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
  static forSession() {
    return new Api({ "x-csrf-token": csrfToken() }, "same-origin");
  }

  /**
   * @param {string} token
   * @returns {Api}
   */
  static forDevice(token) {
    return new Api({ authorization: `Bearer ${token}` });
  }

  /**
   * @param {string} path
   * @param {{method?: string, headers?: Record<string, string>, body?: BodyInit}} request
   * @param {number} size The expected upload or download size in bytes, which extends the timeout.
   * @returns {Promise<Response>}
   */
  async #send(path, request, size) {
    const headers = { accept: "application/json", ...this.#headers, ...request.headers };
    const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS + Math.ceil(size / MIN_BYTES_PER_MS));
    const response = await fetch(path, { ...request, headers, signal, credentials: this.#credentials }).catch(() => undefined);
    if (response?.ok) {
      return response;
    }
    const error = (await response?.json().catch(() => undefined))?.error;
    throw response && error?.code ? new ApiError(response.status, error.code, error.message) : unreachableError();
  }

  /**
   * @param {string} path
   * @param {{method?: string, headers?: Record<string, string>, body?: BodyInit}} request
   * @param {number} size
   * @returns {Promise<any>}
   */
  async json(path, request = {}, size = 0) {
    const response = await this.#send(path, request, size);
    return response.status === 204 ? undefined : response.json().catch(() => Promise.reject(unreachableError()));
  }

  /**
   * @param {string} path
   * @param {number} size
   * @returns {Promise<import("../bytes.js").Bytes>}
   */
  async bytes(path, size) {
    const response = await this.#send(path, {}, size);
    return response.arrayBuffer().then((body) => new Uint8Array(body), () => Promise.reject(unreachableError()));
  }

  /**
   * For a download that is too large to keep in memory.
   * @param {string} path
   * @param {number} size The largest expected size in bytes.
   * @returns {Promise<Response>}
   */
  response(path, size) {
    return this.#send(path, {}, size);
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
   * Fetches every page of a paginated list.
   * @param {string} path
   * @param {string} itemsField The response field that holds the items.
   * @returns {Promise<any[]>}
   */
  async list(path, itemsField) {
    let page = await this.json(path);
    const items = page[itemsField];
    while (page.next_cursor) {
      page = await this.json(`${path}?cursor=${encodeURIComponent(page.next_cursor)}`);
      items.push(...page[itemsField]);
    }
    return items;
  }
}
