// Gets a queue to the server: the incident, the wrapped keys, the chunks in order, and the end. Every
// step can be repeated, so it can stop anywhere and go on after a reload.

import { addressed } from "../crypto/wrapping.js";
import { isPassing, Refusal } from "../shared/api.js";
import { pause } from "../shared/dom.js";
import { watchTimer } from "./timers.js";

/** @import { Recipient, Wrapped } from "../crypto/wrapping.js" */
/** @import { Api } from "../shared/api.js" */
/** @import { Chunk, Facts, Queue } from "./queue.js" */

const RETRY_MS = 1000;
/** For a refusal, such as a full quota, which someone may yet put right. */
const RETRY_REFUSED_MS = 30_000;

/**
 * For a step whose refusal must not hold the chunks back.
 * @param {Promise<unknown>} request
 * @returns {Promise<boolean>}
 */
function isTaken(request) {
  return request.then(() => true, (error) => (error instanceof Refusal && error.status === 409 ? false : Promise.reject(error)));
}

export class Uploader {
  #api;
  #path;
  /** @type {Set<string>} */
  #openStreams = new Set();
  isOpen = false;
  isDone = false;
  /** Whether the server turned out to lack chunks that this device no longer has. */
  hasGaps = false;
  /** How many contacts have a grant and got no key. */
  unkeyed = 0;
  /** @type {unknown} Why the last try failed. */
  trouble;
  /** @type {(facts: Facts) => void} Called once the server has answered with the chunk's hash. */
  onSaved = () => {};

  /**
   * @param {Queue} queue
   * @param {Api} api
   */
  constructor(queue, api) {
    this.queue = queue;
    this.#api = api;
    this.#path = `/v1/incidents/${queue.plan.id}`;
  }

  /** @returns {boolean} Whether no credential and no waiting would get the rest to the server. */
  get isHopeless() {
    return this.trouble instanceof Refusal && ["incident_closed", "stream_not_open", "key_not_active"].includes(this.trouble.code);
  }

  /** @returns {Promise<void>} */
  async keepSending() {
    while (!this.isDone) {
      await this.sendAll().catch((error) => {
        this.trouble = error;
        return isPassing(error) ? pause(RETRY_MS, window, "online") : this.#standBack();
      });
    }
  }

  /**
   * What a token is refused, the owner's session may be able to send from another tab.
   * @returns {Promise<void>}
   */
  async #standBack() {
    const { queue } = this;
    if (queue.isLive || queue.isAtRisk) {
      return pause(RETRY_REFUSED_MS, queue, "end");
    }
    queue.release();
    for (let found = "busy"; found === "busy" && !this.isDone; ) {
      await pause(RETRY_REFUSED_MS, document, "visibilitychange");
      found = await queue.retake().catch(() => "busy");
      this.isDone ||= found === "gone";
    }
  }

  /** @returns {Promise<void>} Once the recording has ended and all of it is there. It stops at the first failure. */
  async sendAll() {
    const { queue } = this;
    if (!this.isOpen) {
      await this.#open();
    }
    while (queue.isLive || queue.length) {
      await (queue.length ? queue.shift((chunk) => this.#send(chunk)) : pause(RETRY_MS, queue, "change", "end"));
      this.trouble = undefined;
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
    const { incident_id } = await this.#api.post("/v1/incidents", plan.incident);
    if (incident_id !== plan.id) {
      throw new Error("the server opened another incident than the one that this is encrypted for");
    }
    await this.#storeOwnKey();
    if (plan.contacts) {
      const grants = await this.#api.list(`${this.#path}/sharing-grants`, "sharing_grants");
      let unkeyed = 0;
      for (const grant of grants.filter((it) => ["active", "dormant"].includes(it.grant_state) && it.data_class !== "metadata")) {
        const ready = plan.contacts.find((it) => it.keyId === grant.contact_public_key_id);
        unkeyed += Number(!ready || !(await this.#store(ready.wrapped, { grant_id: grant.grant_id })));
      }
      this.unkeyed = unkeyed;
      if (grants.some((it) => it.grant_state === "dormant")) {
        watchTimer(plan.id);
      }
      await this.queue.update({ contacts: undefined });
    }
    this.isOpen = true;
  }

  /** @returns {Promise<void>} */
  async #storeOwnKey() {
    const { own } = this.queue.plan;
    if (own && (await this.#store(own.wrapped, { recipient_key_id: own.keyId }))) {
      await this.queue.update({ own: undefined });
    }
  }

  /**
   * @param {Wrapped} wrapped
   * @param {Recipient} recipient
   * @returns {Promise<boolean>}
   */
  #store(wrapped, recipient) {
    return isTaken(this.#api.post(`${this.#path}/wrapped-keys`, addressed(wrapped, recipient)));
  }

  /**
   * @param {Chunk} chunk
   * @returns {Promise<void>}
   */
  async #send({ facts, envelope }) {
    if (!this.#openStreams.has(facts.stream_id)) {
      const stream = this.queue.plan.streams.find((it) => it.id === facts.stream_id);
      // In a closed incident, it is the chunk's answer that says whether it had arrived before.
      await isTaken(this.#api.post(`${this.#path}/streams`, { media_type: facts.media_type, id_seed: stream?.seed }));
      this.#openStreams.add(facts.stream_id);
    }
    const body = new FormData();
    Object.entries(facts).forEach(([name, value]) => body.set(name, String(value)));
    body.set("file", new Blob([envelope]));
    const headers = { "idempotency-key": `${facts.stream_id}:${facts.chunk_index}` };
    const stored = await this.#api.json(`${this.#path}/chunks`, { method: "POST", headers, body }, envelope.length);
    if (stored.sha256_hex !== facts.sha256_hex) {
      throw new Refusal(0, "", "the server did not confirm the chunk");
    }
    this.onSaved(facts);
  }

  /** @returns {Promise<void>} */
  async #finish() {
    const { plan } = this.queue;
    for (const { id } of (await this.#api.json(this.#path)).streams.filter((/** @type {any} */ it) => it.status === "open")) {
      const [path, expected_chunk_count] = [`${this.#path}/streams/${id}`, plan.counts?.[id]];
      const isOurs = plan.streams.some((it) => it.id === id);
      if (isOurs && !(expected_chunk_count && (await isTaken(this.#api.post(`${path}/complete`, { expected_chunk_count }))))) {
        this.hasGaps ||= !!expected_chunk_count;
        await isTaken(this.#api.post(`${path}/fail`, { failure_reason: "interrupted" }));
      }
    }
    if (plan.closes) {
      await this.#api.post(`${this.#path}/close`);
    }
    if (plan.own) {
      throw new Refusal(409, "key_not_active", "your key is marked lost or revoked, so the server has the recording and no key to it for you");
    }
    await this.discard();
  }
}
