// Records and plays in any browser. It needs only a page with `goto`, `click` and `evaluate`.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { scene } from "./people.mjs";
import { call, eventually } from "./stage.mjs";

const MEDIA = ".player [controls]:not([hidden])";

/** A proxy that refuses every request, so that a browser's background requests stay on this machine. Gives its port. */
export async function refusingProxy() {
  const server = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1").unref();
  await once(server, "listening");
  return server.address().port;
}

export class Tab {
  constructor(name, page) {
    Object.assign(this, { name, page });
  }

  text(selector) {
    return this.page.evaluate((selector) => document.querySelector(selector).textContent, selector);
  }

  #shows(selector) {
    return eventually(`${this.name} to show ${selector}`, () => this.page.evaluate((selector) => document.querySelector(selector)?.checkVisibility(), selector));
  }

  sees(words) {
    return eventually(`${this.name} to show “${words}”`, () => this.page.evaluate((words) => document.body.innerText.includes(words), words));
  }

  /** Stores a capture token and the owner's public key, as the set-up page does. */
  async #becomesRecorder(api) {
    const { account } = await call(api, "/v1/account");
    const [key] = (await call(api, "/v1/account-recipient-keys")).account_recipient_keys;
    const { token, token_id: tokenId } = await call(api, "/v1/account/tokens", { label: this.name, scopes: ["incidents:capture"], expires_at: null });
    const device = { slot: 0, account: account.id, token, tokenId, keyId: key.public_key_id, publicKey: key.public_key };
    await this.page.goto(`${scene.portal}/account/record`);
    await this.page.evaluate(async (device) => void (await (await import("/static/shared/storage.js")).put("device", device)), device);
  }

  /** Sets the tab up and records. Gives the incident's ID. No other tab may start recording meanwhile. */
  async startsRecording(api, kind) {
    await this.#becomesRecorder(api);
    const ids = async () => (await call(api, "/v1/incidents")).incidents.map(({ id }) => id);
    const earlier = await ids();
    await this.page.goto(`${scene.portal}/account/record`);
    await this.#shows("#press");
    await this.page.evaluate((kind) => void (document.querySelector("[name=media]").value = kind), kind);
    await this.page.click("#press");
    await this.hasSaved(1);
    return (await ids()).find((id) => !earlier.includes(id));
  }

  hasSaved(seconds) {
    return eventually(`${this.name} to save ${seconds} s`, async () => {
      const [, minutes, rest] = (await this.text("#saved")).match(/^(\d+):(\d+)/) ?? [];
      return minutes * 60 + Number(rest) >= seconds;
    });
  }

  async stopsRecording() {
    await this.page.click("#press");
    await this.sees("The whole recording is on the server");
  }

  async opens(link) {
    await this.page.goto("about:blank");
    await this.page.goto(link);
    await this.#shows("[data-play]");
    await this.page.evaluate(() => {
      const create = URL.createObjectURL;
      window.isFile = false;
      URL.createObjectURL = (source) => ((window.isFile = source instanceof Blob), create(source));
    });
  }

  async plays(link, kind, playbackRate = 4) {
    await this.opens(link);
    assert.equal(await this.text("[data-play]"), `Play ${kind}`);
    await this.page.evaluate(([kind, rate]) => void (document.querySelector(`.player ${kind}`).defaultPlaybackRate = rate), [kind, playbackRate]);
    await this.page.click("[data-play]");
  }

  /** Sets the player's properties, as its controls would. */
  steers(properties) {
    return this.page.evaluate(([selector, properties]) => void Object.assign(document.querySelector(selector), properties), [MEDIA, properties]);
  }

  /** What the player is doing. `isFile` is false while it streams. */
  watches() {
    return this.page.evaluate((selector) => {
      const media = document.querySelector(selector);
      const list = (ranges) => Array.from({ length: ranges.length }, (_, at) => [ranges.start(at), ranges.end(at)]);
      return {
        problem: document.querySelector(".player .problem").textContent,
        gaps: [...document.querySelectorAll(".player .gaps li")].map((it) => it.textContent),
        isFile: window.isFile,
        ...(media && { time: media.currentTime, ended: media.ended, paused: media.paused, readyState: media.readyState, width: media.videoWidth, buffered: list(media.buffered), played: list(media.played) }),
      };
    }, MEDIA);
  }

  /** Gives the player's state once it satisfies `isReached`. */
  reaches(what, isReached) {
    let state;
    return eventually(() => `${this.name} to reach ${what}: ${JSON.stringify(state)}`, async () => {
      state = await this.watches();
      assert.equal(state.problem, "", this.name);
      return isReached(state) && state;
    });
  }

  playsPast(seconds) {
    return this.reaches(`${seconds} s`, ({ time }) => time > seconds);
  }

  /** Checks that it streams all `seconds` of a recording, without a skip or a message. */
  async streamsToTheEnd(seconds) {
    const state = await this.reaches("the end", ({ ended, time }) => ended && time > seconds - 0.5);
    const total = (ranges) => ranges.reduce((sum, [start, end]) => sum + end - start, 0);
    assert.ok(!state.isFile && !state.gaps.length && state.buffered.length === 1 && total(state.played) > seconds - 1.5, `${this.name}, of ${seconds} s: ${JSON.stringify(state)}`);
    return state;
  }
}
