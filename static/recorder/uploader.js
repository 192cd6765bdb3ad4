// Uploads a queue: creates the incident, stores the wrapped keys, sends the chunks in order, and
// completes the streams. Every step is idempotent, so an upload can resume after a reload.

import { wrappedKeyRequest } from "../crypto/wrapping.js";
import { ApiError, isTransient } from "../shared/api.js";
import { sleep } from "../shared/dom.js";
import { watchTimer } from "./timers.js";

/** @import { Recipient, WrappedKey } from "../crypto/wrapping.js" */
/** @import { Api } from "../shared/api.js" */
/** @import { Chunk, ChunkMetadata, Queue } from "./queue.js" */

const RETRY_MS = 1000;
/** The retry delay after an error that needs a person to fix it, such as a full quota. */
const RETRY_REFUSED_MS = 30_000;

/**
 * Resolves to false on a 409 instead of rejecting, for steps that must not block the chunks.
 * @param {Promise<unknown>} request
 * @returns {Promise<boolean>}
 */
function isAccepted(request) {
  return request.then(() => true, (error) => (error instanceof ApiError && error.status === 409 ? false : Promise.reject(error)));
}

export class Uploader {
  #api;
  #path;
  /** @type {Set<string>} */
  #openStreams = new Set();
  #isOpen = false;
  /** Whether the server has the incident. Until then nobody is alerted, and no timer runs. */
  hasReachedServer;
  isDone = false;
  /** Whether the server is missing chunks that this device does not have either. */
  hasGaps = false;
  /** The number of contacts who have a grant but received no wrapped key. */
  contactsWithoutKey = 0;
  /** @type {unknown} The error from the last attempt, if it failed. */
  lastError;
  /** @type {(facts: ChunkMetadata) => void} Called when the server confirms a chunk's hash. */
  onSaved = () => {};
  /** @type {() => Promise<void>} A chance to add to the plan's contacts, if a grant names a key that it lacks. */
  onUnknownContact = async () => {};
  /** The incident is not closed until this resolves. */
  beforeClose = Promise.resolve();

  /**
   * @param {Queue} queue
   * @param {Api} api
   */
  constructor(queue, api) {
    this.queue = queue;
    this.#api = api;
    this.hasReachedServer = !queue.plan.contacts;
    this.#path = `/v1/incidents/${queue.plan.id}`;
  }

  /** @returns {boolean} Whether the upload cannot succeed, even later or with other credentials. */
  get hasFailedPermanently() {
    return this.lastError instanceof ApiError && ["incident_closed", "stream_not_open", "key_not_active"].includes(this.lastError.code);
  }

  /** @returns {Promise<void>} */
  async sendWithRetries() {
    while (!this.isDone) {
      await this.sendAll().catch((error) => {
        this.lastError = error;
        return isTransient(error) ? sleep(RETRY_MS, window, "online") : this.#releaseAndWait();
      });
    }
  }

  /**
   * Waits after a non-transient error. If possible, releases the queue meanwhile, because the
   * owner's session in another tab may be allowed to upload what the device token cannot.
   * @returns {Promise<void>}
   */
  async #releaseAndWait() {
    const { queue } = this;
    if (queue.isLive || queue.hasUnsavedData) {
      return sleep(RETRY_REFUSED_MS, queue, "end");
    }
    queue.release();
    for (let outcome = "busy"; outcome === "busy" && !this.isDone; ) {
      await sleep(RETRY_REFUSED_MS, document, "visibilitychange");
      outcome = await queue.reclaim().catch(() => "busy");
      this.isDone ||= outcome === "gone";
    }
  }

  /**
   * @returns {Promise<void>} Resolves once the recording has ended and is fully uploaded. Rejects
   *   on the first failure.
   */
  async sendAll() {
    const { queue } = this;
    if (!this.#isOpen) {
      await this.#open();
    }
    while (queue.isLive || queue.length) {
      await (queue.length ? queue.shift((chunk) => this.#send(chunk)) : sleep(RETRY_MS, queue, "change", "end"));
      this.lastError = undefined;
    }
    await this.#finish();
  }

  /** @returns {Promise<void>} */
  async discard() {
    this.isDone = true;
    await this.queue.discard();
  }

  /** @returns {Promise<void>} */
  async #open() {
    const { plan } = this.queue;
    const incident = { ...plan.incident, started_at: await this.queue.startedAt(), encrypted_for: plan.contacts?.map((it) => it.keyId) };
    const { incident_id } = await this.#api.post("/v1/incidents", incident);
    if (incident_id !== plan.id) {
      throw new Error("the server opened a different incident from the one that this recording is encrypted for");
    }
    this.hasReachedServer = true;
    await this.#storeOwnKey();
    if (plan.contacts) {
      await this.#storeContactKeys();
    }
    this.#isOpen = true;
  }

  /** @returns {Promise<void>} */
  async #storeContactKeys() {
    const { plan } = this.queue;
    const all = await this.#api.list(`${this.#path}/sharing-grants`, "sharing_grants");
    const grants = all.filter((it) => ["active", "dormant"].includes(it.grant_state) && it.data_class !== "metadata");
    const keyFor = (/** @type {any} */ grant) => plan.contacts?.find((it) => it.keyId === grant.contact_public_key_id);
    if (!grants.every(keyFor)) {
      await this.onUnknownContact().catch(() => {});
    }
    let contactsWithoutKey = 0;
    for (const grant of grants) {
      const key = keyFor(grant);
      contactsWithoutKey += Number(!key || !(await this.#storeWrappedKey(key.wrapped, { grant_id: grant.grant_id })));
    }
    this.contactsWithoutKey = contactsWithoutKey;
    if (all.some((it) => it.grant_state === "dormant")) {
      watchTimer(plan.id);
    }
    await this.queue.update({ contacts: undefined });
  }

  /** @returns {Promise<void>} */
  async #storeOwnKey() {
    const { own } = this.queue.plan;
    if (own && (await this.#storeWrappedKey(own.wrapped, { recipient_key_id: own.keyId }))) {
      await this.queue.update({ own: undefined });
    }
  }

  /**
   * @param {WrappedKey} wrapped
   * @param {Recipient} recipient
   * @returns {Promise<boolean>}
   */
  #storeWrappedKey(wrapped, recipient) {
    return isAccepted(this.#api.post(`${this.#path}/wrapped-keys`, wrappedKeyRequest(wrapped, recipient)));
  }

  /**
   * @param {Chunk} chunk
   * @returns {Promise<void>}
   */
  async #send({ facts, envelope }) {
    if (!this.#openStreams.has(facts.stream_id)) {
      const stream = this.queue.plan.streams.find((it) => it.id === facts.stream_id);
      // Ignore a 409 from a closed incident. The chunk's own response shows whether the server
      // already has it.
      await isAccepted(this.#api.post(`${this.#path}/streams`, { media_type: facts.media_type, id_seed: stream?.seed }));
      this.#openStreams.add(facts.stream_id);
    }
    const body = new FormData();
    Object.entries(facts).forEach(([name, value]) => body.set(name, String(value)));
    body.set("file", new Blob([envelope]));
    const headers = { "idempotency-key": `${facts.stream_id}:${facts.chunk_index}` };
    const stored = await this.#api.json(`${this.#path}/chunks`, { method: "POST", headers, body }, envelope.length);
    if (stored.sha256_hex !== facts.sha256_hex) {
      throw new ApiError(0, "", "the server did not confirm the chunk");
    }
    this.onSaved(facts);
  }

  /** @returns {Promise<void>} */
  async #finish() {
    const { plan } = this.queue;
    for (const { id } of (await this.#api.json(this.#path)).streams.filter((/** @type {any} */ it) => it.status === "open")) {
      const [path, expected_chunk_count] = [`${this.#path}/streams/${id}`, plan.counts?.[id]];
      const isOurs = plan.streams.some((it) => it.id === id);
      if (isOurs && !(expected_chunk_count && (await isAccepted(this.#api.post(`${path}/complete`, { expected_chunk_count }))))) {
        this.hasGaps ||= !!expected_chunk_count;
        await isAccepted(this.#api.post(`${path}/fail`, { failure_reason: "interrupted" }));
      }
    }
    await this.beforeClose;
    if (plan.closes) {
      await this.#api.post(`${this.#path}/close`);
    }
    if (plan.own) {
      throw new ApiError(409, "key_not_active", "your key is marked lost or revoked, so the server has the recording but cannot store your key to it");
    }
    await this.discard();
  }
}
