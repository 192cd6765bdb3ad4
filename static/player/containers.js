// Minimal WebM and MP4 parsing: enough to identify the codecs and find where playback can resume.

import { toHex } from "../bytes.js";
import { Mp4Packer } from "./mp4_packer.js";
import { WebmPacker } from "./webm_packer.js";

/** @import { Bytes } from "../bytes.js" */
/** @typedef {{type: string, newPacker: () => Packer}} StreamFormat */
/**
 * @typedef {object} Packer Turns a recording's pieces into bytes that a browser can buffer.
 * @property {(piece: Bytes) => Bytes} push May hold some frames back.
 * @property {() => Bytes} flush Returns the frames that were held back.
 * @property {() => void} markGap Declares that the next piece does not continue the last piece.
 * @property {() => void} restart Forgets the pieces so far, before a seek.
 * @property {{from: number, to: number}[]} heldPictures The gaps, in seconds, that the output covers
 *   by holding a picture.
 * @property {boolean} splitsFrames Whether the output so far may end inside a frame.
 * @property {number} packedSeconds The time of the last frame in the output, or zero if unknown.
 */

const EBML = "\x1a\x45\xdf\xa3";
const CLUSTER = "\x1f\x43\xb6\x75";
const WEBM_CODECS = { V_VP8: "vp8", V_VP9: "vp9", V_AV1: "av01.0.04M.08", A_OPUS: "opus", A_VORBIS: "vorbis" };
/** File signatures, as [magic bytes, offset, file extension]. */
const SIGNATURES = /** @type {const} */ ([[EBML, 0, "webm"], ["ftyp", 4, "mp4"], ["OggS", 0, "ogg"], ["WAVE", 8, "wav"], ["ID3", 0, "mp3"], ["fLaC", 0, "flac"]]);

/**
 * @param {Bytes} bytes
 * @param {string} marker A byte string, with one character per byte.
 * @param {number} at
 * @returns {boolean}
 */
function matchesAt(bytes, marker, at) {
  return [...marker].every((character, offset) => bytes[at + offset] === character.charCodeAt(0));
}

/**
 * @param {Bytes} bytes
 * @param {string} marker
 * @param {(at: number) => boolean} isValid Rejects false matches, since compressed data can contain
 *   any four bytes.
 * @returns {number}
 */
function search(bytes, marker, isValid = () => true) {
  let at = -1;
  do {
    at = bytes.indexOf(marker.charCodeAt(0), at + 1);
  } while (at >= 0 && !(matchesAt(bytes, marker, at) && isValid(at)));
  return at;
}

/**
 * Finds the first WebM cluster. In a real cluster, a timestamp or checksum element follows the ID
 * and size.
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
  return search(bytes, "moof", (at) => matchesAt(bytes, "mfhd", at + 8)) - 4;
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
 * @returns {StreamFormat | undefined} Undefined if the format cannot be streamed.
 */
export function streamable(start) {
  const isWebm = matchesAt(start, EBML, 0);
  const headerEnd = isWebm ? findCluster(start) : findFragment(start);
  const header = start.subarray(0, headerEnd < 0 ? undefined : headerEnd);
  const isFragmented = matchesAt(start, "ftyp", 4) && search(header, "mvex") >= 0;
  const codecs = isWebm ? Object.entries(WEBM_CODECS).flatMap(([id, name]) => (search(header, id) < 0 ? [] : [name])) : isFragmented ? mp4Codecs(header) : [];
  const kind = codecs.some((name) => /^(vp|av)/.test(name)) ? "video" : "audio";
  const newPacker = () => (isWebm ? new WebmPacker(kind === "video") : new Mp4Packer(findFragment));
  return codecs.length ? { type: `${kind}/${isWebm ? "webm" : "mp4"};codecs="${codecs.join(",")}"`, newPacker } : undefined;
}

/**
 * @param {Bytes} start
 * @returns {string | undefined}
 */
export function extension(start) {
  return SIGNATURES.find(([marker, at]) => matchesAt(start, marker, at))?.[2];
}
