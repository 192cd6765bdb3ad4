// As much of WebM and MP4 as it takes to name their codecs, and to find where playing can start again.

import { toHex } from "../bytes.js";

/** @import { Bytes } from "../bytes.js" */
/** @typedef {{type: string, findStart: (bytes: Bytes) => number}} Streamable The start is negative if there is none. */

const EBML = "\x1a\x45\xdf\xa3";
const CLUSTER = "\x1f\x43\xb6\x75";
const WEBM_CODECS = { V_VP8: "vp8", V_VP9: "vp9", V_AV1: "av01.0.04M.08", A_OPUS: "opus", A_VORBIS: "vorbis" };
/** What a file starts with, where, and its extension. */
const SIGNATURES = /** @type {const} */ ([[EBML, 0, "webm"], ["ftyp", 4, "mp4"], ["OggS", 0, "ogg"], ["WAVE", 8, "wav"], ["ID3", 0, "mp3"], ["fLaC", 0, "flac"]]);

/**
 * @param {Bytes} bytes
 * @param {string} mark One character a byte.
 * @param {number} at
 * @returns {boolean}
 */
function has(bytes, mark, at) {
  return [...mark].every((character, offset) => bytes[at + offset] === character.charCodeAt(0));
}

/**
 * @param {Bytes} bytes
 * @param {string} mark
 * @param {(at: number) => boolean} isReal Compressed data holds any four bytes now and then.
 * @returns {number}
 */
function search(bytes, mark, isReal = () => true) {
  let at = -1;
  do {
    at = bytes.indexOf(mark.charCodeAt(0), at + 1);
  } while (at >= 0 && !(has(bytes, mark, at) && isReal(at)));
  return at;
}

/**
 * A cluster's ID and size are followed by its timestamp, or by a checksum.
 * @param {Bytes} bytes
 * @returns {number}
 */
function findCluster(bytes) {
  return search(bytes, CLUSTER, (at) => [0xe7, 0xbf].includes(bytes[at + 4 + Math.clz32(bytes[at + 4]) - 23]));
}

/**
 * @param {Bytes} bytes
 * @returns {number}
 */
function findFragment(bytes) {
  return search(bytes, "moof", (at) => has(bytes, "mfhd", at + 8)) - 4;
}

/**
 * @param {Bytes} header
 * @returns {string[]}
 */
function mp4Codecs(header) {
  const after = (/** @type {string} */ box) => header.subarray(search(header, box) + 4);
  const decimal = (/** @type {number} */ number) => String(number).padStart(2, "0");
  const known = {
    avcC: () => `avc1.${toHex(after("avcC").subarray(1, 4))}`,
    vpcC: () => `vp09.${decimal(after("vpcC")[4])}.${decimal(after("vpcC")[5] || 10)}.${decimal(after("vpcC")[6] >> 4)}`,
    mp4a: () => "mp4a.40.2",
    dOps: () => "opus",
  };
  return Object.entries(known).flatMap(([box, name]) => (search(header, box) < 0 ? [] : [name()]));
}

/**
 * @param {Bytes} start The first bytes of a file.
 * @returns {Streamable | undefined} Nothing for a format that can only be played whole.
 */
export function streamable(start) {
  const isWebm = has(start, EBML, 0);
  const findStart = isWebm ? findCluster : findFragment;
  const header = start.subarray(0, findStart(start) < 0 ? undefined : findStart(start));
  const isFragmented = has(start, "ftyp", 4) && search(header, "mvex") >= 0;
  const codecs = isWebm ? Object.entries(WEBM_CODECS).flatMap(([id, name]) => (search(header, id) < 0 ? [] : [name])) : isFragmented ? mp4Codecs(header) : [];
  const kind = codecs.some((name) => /^(vp|av)/.test(name)) ? "video" : "audio";
  return codecs.length ? { type: `${kind}/${isWebm ? "webm" : "mp4"};codecs="${codecs.join(",")}"`, findStart } : undefined;
}

/**
 * @param {Bytes} start
 * @returns {string | undefined}
 */
export function extension(start) {
  return SIGNATURES.find(([mark, at]) => has(start, mark, at))?.[2];
}
