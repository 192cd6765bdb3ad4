// A streaming WebM (RFC 9559) parser. It takes a recording in pieces that may be cut at any byte,
// and resumes at the next cluster after a gap. src/client/webm/parser.rs must behave identically.

import { concat } from "../bytes.js";
import { children, readHeader, readUint, readVint, UnsupportedError, writeId } from "./ebml.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Element } from "./ebml.js" */
/** @typedef {{track: number, offset: number, isKeyFrame: boolean}} Block `offset` is the time since the cluster's timestamp. */

export const ID = {
  ebml: 0x1a45dfa3,
  void: 0xec,
  crc32: 0xbf,
  segment: 0x18538067,
  seekHead: 0x114d9b74,
  seek: 0x4dbb,
  seekId: 0x53ab,
  seekPosition: 0x53ac,
  info: 0x1549a966,
  duration: 0x4489,
  tracks: 0x1654ae6b,
  trackEntry: 0xae,
  trackNumber: 0xd7,
  trackType: 0x83,
  cluster: 0x1f43b675,
  timestamp: 0xe7,
  position: 0xa7,
  prevSize: 0xab,
  simpleBlock: 0xa3,
  blockGroup: 0xa0,
  block: 0xa1,
  referenceBlock: 0xfb,
  cues: 0x1c53bb6b,
  cuePoint: 0xbb,
  cueTime: 0xb3,
  cueTrackPositions: 0xb7,
  cueTrack: 0xf7,
  cueClusterPosition: 0xf1,
};

/** Bounds the parser's memory. No frame from a recorder comes near this size. */
export const MAX_ELEMENT_BYTES = 16 << 20;
/** A cluster's ID and size take at most this many bytes. */
const MAX_CLUSTER_HEADER_BYTES = 12;
const CLUSTER_ID = writeId(ID.cluster);
const VIDEO_TRACK_TYPE = 1;
const KEY_FRAME_FLAG = 0x80;

/**
 * Compressed frames can contain a cluster's ID, so this also checks the first child's ID.
 * @param {Bytes} bytes
 * @param {number} at
 * @returns {boolean}
 */
function isClusterAt(bytes, at) {
  if (!CLUSTER_ID.every((byte, offset) => bytes[at + offset] === byte)) {
    return false;
  }
  const sizeAt = at + CLUSTER_ID.length;
  const size = bytes[sizeAt] ? readVint(bytes.subarray(sizeAt)) : undefined;
  return !!size && [ID.timestamp, ID.crc32].includes(bytes[sizeAt + size.length]);
}

export class WebmParser {
  /** @type {Bytes} */
  #pending = new Uint8Array();
  #isSearching = false;
  /** Whether the pending bytes start with one that `markGap` supplied. */
  #startsWithGuess = false;
  /** The bytes that were discarded because a gap separates them from their element or cluster. */
  skippedBytes = 0;

  /**
   * Returns the elements that `piece` completes. A segment or a cluster is returned as its header
   * alone, and its children follow. Throws `UnsupportedError` for input that is not EBML.
   * @param {Bytes} piece
   * @returns {Element[]}
   */
  push(piece) {
    this.#pending = concat(this.#pending, piece);
    if (this.#isSearching) {
      this.#skipToCluster();
    }
    const elements = [];
    for (let element; !this.#isSearching && (element = this.#next()); ) {
      elements.push(element);
    }
    return elements;
  }

  /**
   * Declares that the next piece does not continue the last piece.
   * @returns {void}
   */
  markGap() {
    this.#skip(this.#pending.length);
    // Chromium often ends a piece with the first byte of the next piece's cluster.
    this.#pending = Uint8Array.of(CLUSTER_ID[0]);
    this.#isSearching = this.#startsWithGuess = true;
  }

  /**
   * @param {number} count
   * @returns {void}
   */
  #skip(count) {
    this.skippedBytes += Math.max(0, count - Number(this.#startsWithGuess));
    this.#startsWithGuess &&= count === 0 && this.#isSearching;
    this.#pending = this.#pending.subarray(count);
  }

  /** @returns {void} */
  #skipToCluster() {
    const pending = this.#pending;
    // Leave the last bytes for later, because a cluster's header may continue in the next piece.
    const searched = pending.subarray(0, -MAX_CLUSTER_HEADER_BYTES);
    const start = searched.findIndex((byte, at) => byte === CLUSTER_ID[0] && isClusterAt(pending, at));
    this.#isSearching = start < 0;
    this.#skip(this.#isSearching ? searched.length : start);
  }

  /** @returns {Element | undefined} */
  #next() {
    const header = readHeader(this.#pending);
    if (!header) {
      return undefined;
    }
    const size = [ID.segment, ID.cluster].includes(header.id) ? 0 : header.size;
    if (size === undefined || size > MAX_ELEMENT_BYTES) {
      throw new UnsupportedError("an element is too large");
    }
    if (header.length + size > this.#pending.length) {
      return undefined;
    }
    const bytes = this.#pending.subarray(0, header.length + size);
    this.#pending = this.#pending.subarray(bytes.length);
    return { id: header.id, bytes, body: bytes.subarray(header.length) };
  }
}

/**
 * @param {Element[]} elements
 * @param {number} id
 * @returns {Bytes} The body of the first element with this ID.
 */
function required(elements, id) {
  const found = elements.find((element) => element.id === id);
  if (!found) {
    throw new UnsupportedError("a required element is missing");
  }
  return found.body;
}

/**
 * @param {Element} element A SimpleBlock or a BlockGroup.
 * @returns {Block}
 */
export function readBlock({ id, body }) {
  const group = id === ID.blockGroup ? children(body) : undefined;
  const block = group ? required(group, ID.block) : body;
  const track = readVint(block);
  if (!track || block.length < track.length + 3) {
    throw new UnsupportedError("a block is cut short");
  }
  const fields = new DataView(block.buffer, block.byteOffset + track.length, 3);
  const isKeyFrame = group ? group.every((child) => child.id !== ID.referenceBlock) : !!(fields.getUint8(2) & KEY_FRAME_FLAG);
  return { track: track.value, offset: fields.getInt16(0), isKeyFrame };
}

/**
 * @param {Element} tracks
 * @returns {number | undefined} The number of the track that a player seeks in: the first video
 *   track, or else the first track.
 */
export function readMainTrack(tracks) {
  const entries = children(tracks.body).filter(({ id }) => id === ID.trackEntry).map(({ body }) => {
    const fields = children(body);
    return { number: readUint(required(fields, ID.trackNumber)), type: readUint(required(fields, ID.trackType)) };
  });
  return (entries.find(({ type }) => type === VIDEO_TRACK_TYPE) ?? entries[0])?.number;
}
