// Shows the newest position from the encrypted location trail, unless the server's readable one is
// newer. The page then has one position, with the age of the fix itself.

import { errorMessage, find, findAll, setText } from "../shared/dom.js";
import { accessOf, Chunks } from "./chunks.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Api } from "../shared/api.js" */
/** @typedef {{at: number, latitude: number, longitude: number, accuracy?: number}} Fix */

/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", 86_400], ["hour", 3600], ["minute", 60], ["second", 1]];

/**
 * @param {number} milliseconds
 * @returns {string}
 */
function describeAge(milliseconds) {
  const seconds = milliseconds / 1000;
  const [unit, length] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ["second", 1];
  return seconds < 5 ? "just now" : new Intl.RelativeTimeFormat("en").format(-Math.floor(seconds / length), unit);
}

/**
 * @param {number | undefined} meters
 * @returns {string}
 */
function describeAccuracy(meters) {
  return meters === undefined ? "" : `, to within about ${meters < 1000 ? `${Math.ceil(meters)}\u00a0m` : `${(meters / 1000).toFixed(1)}\u00a0km`}`;
}

/**
 * @param {Chunks} chunks
 * @returns {Promise<Fix>}
 */
async function newestFix(chunks) {
  await chunks.refresh();
  const entry = chunks.entries.at(-1);
  const lines = new TextDecoder().decode(entry && (await chunks.read(entry))).trim().split("\n");
  const { at, latitude, longitude, accuracy_meters } = (await new Response(lines.at(-1)).json().catch(() => undefined)) ?? {};
  if (!entry || !Number.isFinite(latitude) || !Number.isFinite(longitude)) {
    throw new Error("the last part of the trail has no readable position. “Save” gives the whole trail");
  }
  return { at: Date.parse(at) || entry.to, latitude, longitude, accuracy: accuracy_meters >= 0 ? Number(accuracy_meters) : undefined };
}

/**
 * @param {HTMLElement} place
 * @param {Fix} fix
 * @returns {void}
 */
function show(place, { at, latitude, longitude, accuracy }) {
  const { now = "", observedAt = "", trailAt = now } = place.dataset;
  // A fix cannot be newer than its arrival, whatever the device's clock says.
  const takenAt = Math.min(at, Date.parse(trailAt));
  if (Date.parse(observedAt) > takenAt) {
    return;
  }
  const [y, x] = [latitude.toFixed(5), longitude.toFixed(5)];
  find(place, ".figure").textContent = `${y}, ${x}`;
  find(place, "[data-age]").textContent = describeAge(Date.parse(now) - takenAt) + describeAccuracy(accuracy);
  find(place, "#map").setAttribute("href", `https://www.openstreetmap.org/?mlat=${y}&mlon=${x}#map=17/${y}/${x}`);
  find(place, "[data-position]").hidden = false;
  findAll(place, "[data-locked]").forEach((part) => part.remove());
}

/**
 * @param {HTMLElement} player The player card, which says where the incident's streams are.
 * @param {Api} api
 * @param {() => Promise<MediaKey[]>} askForKeys May prompt the user.
 * @param {() => Promise<MediaKey[]>} availableKeys Empty if the user would have to be asked.
 * @returns {void}
 */
export function initPosition(player, api, askForKeys, availableKeys) {
  /** @type {{fix?: Fix, readUpTo?: string, trail?: string, chunks?: Chunks}} */
  const known = {};
  const render = () => findAll(document, "#place").forEach((place) => known.fix && show(place, known.fix));

  /** @type {(keysOf: () => Promise<MediaKey[]>) => Promise<void>} */
  const update = async (keysOf) => {
    render();
    const { trail, trailIndex } = findAll(document, "#place")[0]?.dataset ?? {};
    if (trail && trail !== known.trail) {
      const keys = await keysOf();
      Object.assign(known, keys.length && { trail, readUpTo: undefined, chunks: new Chunks(accessOf(player, api, keys), trail, new AbortController().signal) });
    }
    if (known.chunks && trail === known.trail && trailIndex !== known.readUpTo) {
      Object.assign(known, { fix: await newestFix(known.chunks), readUpTo: trailIndex });
      render();
    }
  };
  const updateQuietly = () => update(availableKeys).catch(() => {});
  document.addEventListener("refreshed", updateQuietly);
  document.addEventListener("click", ({ target }) => {
    if (/** @type {Element} */ (target).closest("[data-locate]")) {
      update(askForKeys).catch((error) => {
        setText(find(player, ".problem"), errorMessage(error));
        player.hidden = false;
        player.focus();
      });
    }
  });
  updateQuietly();
}
