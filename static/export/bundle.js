// Reads a bundle (docs/safety/formats.md), and checks its signature and hashes. A fault then shows
// while exporting, instead of when someone verifies the export much later.

import { fromBase64Url, sha256, toHex, utf8 } from "../bytes.js";
import { readZip } from "./zip.js";

/** @import { Bytes } from "../bytes.js" */
/** @typedef {{index: number, size: number, from: number, to: number, receivedAt: number, read: () => Promise<Bytes>}} Chunk `from` and `to` are the device's times. */
/** @typedef {{id: string, mediaType: string, isFinished: boolean, chunks: Chunk[]}} Stream */
/**
 * @typedef {object} Bundle Times are in Unix milliseconds, and are NaN if the manifest lacks them.
 * @property {string} incidentId
 * @property {boolean} isPractice
 * @property {number} startedAt By the device's clock.
 * @property {number} createdAt
 * @property {number} closedAt
 * @property {number} signedAt
 * @property {string} signingKeyId
 * @property {Stream[]} streams
 * @property {number} omittedStreams
 */

const MANIFEST = "manifest.json";
const ES256 = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

/** @returns {Error} */
function mismatchError() {
  return new Error("what the server sent does not match its signature. Try again");
}

/**
 * @param {Bytes} bytes
 * @returns {any}
 */
function parseJson(bytes) {
  return JSON.parse(new TextDecoder().decode(bytes));
}

/**
 * @param {Blob | undefined} file
 * @param {string | undefined} hash
 * @returns {Promise<Bytes>}
 */
async function readChecked(file, hash) {
  const bytes = file && new Uint8Array(await file.arrayBuffer());
  if (!bytes || toHex(await sha256(bytes)) !== hash) {
    throw mismatchError();
  }
  return bytes;
}

/**
 * @param {Blob | undefined} file
 * @param {{keys: (JsonWebKey & {kid: string})[]}} jwks
 * @returns {Promise<{kid: string, iat: number, manifests: Record<string, string>}>}
 */
async function readCustody(file, jwks) {
  const [header, claims, signature] = (await file?.text())?.split(".") ?? [];
  const jwk = signature && jwks.keys.find(({ kid }) => kid === parseJson(fromBase64Url(header)).kid);
  const key = jwk && (await crypto.subtle.importKey("jwk", jwk, ES256, false, ["verify"]));
  if (!key || !(await crypto.subtle.verify(ES256, key, fromBase64Url(signature), utf8(`${header}.${claims}`)))) {
    throw mismatchError();
  }
  return { ...parseJson(fromBase64Url(claims)), kid: jwk.kid };
}

/**
 * @param {Blob} archive
 * @param {any} jwks The server's public keys.
 * @returns {Promise<Bundle>}
 */
export async function openBundle(archive, jwks) {
  const file = await readZip(archive);
  const custody = await readCustody(file("custody.jws"), jwks);
  const readManifest = async (/** @type {string} */ path) => parseJson(await readChecked(file(path), custody.manifests[path]));

  /** @type {(folder: string) => Promise<Stream>} */
  const readStream = async (folder) => {
    const manifest = await readManifest(folder + MANIFEST);
    const chunks = manifest.chunks.map((/** @type {any} */ chunk) => ({
      index: chunk.chunk_index,
      size: chunk.byte_size,
      from: Date.parse(chunk.started_at),
      to: Date.parse(chunk.ended_at),
      receivedAt: Date.parse(chunk.received_at),
      read: () => readChecked(file(`${folder}chunks/${manifest.media_type}_${String(chunk.chunk_index).padStart(6, "0")}.enc`), chunk.sha256_hex),
    }));
    return { id: manifest.stream_id, mediaType: manifest.media_type, isFinished: manifest.status === "complete", chunks };
  };

  const top = await readManifest(MANIFEST);
  const folders = top.streams?.map((/** @type {any} */ stream) => `streams/${stream.stream_id}/`) ?? [""];
  return {
    incidentId: top.incident_id,
    isPractice: top.practice === true,
    startedAt: Date.parse(top.started_at),
    createdAt: Date.parse(top.created_at),
    closedAt: Date.parse(top.closed_at),
    signedAt: custody.iat * 1000,
    signingKeyId: custody.kid,
    streams: await Promise.all(folders.map(readStream)),
    omittedStreams: top.omitted_streams?.length ?? 0,
  };
}
