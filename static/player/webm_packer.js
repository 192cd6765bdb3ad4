// Rewrites a WebM recording so that Media Source Extensions keep every frame. Frames and their
// times do not change.
//
// Recorders start clusters between key frames, and give blocks no duration. Firefox drops video up
// to the next key frame if a cluster starts before the last one ends, which is usual when it holds
// two tracks, or if a frame comes later than Firefox estimated. So the packer starts a cluster at
// each video key frame instead, and makes each block last until the next one of its track.

import { concat } from "../bytes.js";
import { children, readUint, readVint, writeElement, writeId, writeUint } from "../media/ebml.js";
import { ID, readBlock, readMainTrack, WebmParser } from "../media/webm.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Element } from "../media/ebml.js" */
/** @import { Packer } from "./containers.js" */
/**
 * @typedef {object} Frame
 * @property {Element} element A SimpleBlock or a BlockGroup.
 * @property {number} track
 * @property {number} time In ticks, as are all times in this file.
 * @property {boolean} isKeyFrame
 * @property {boolean} startsCluster
 * @property {number} [duration]
 */

const TIMESTAMP_SCALE_ID = 0x2ad7b1;
const BLOCK_DURATION_ID = 0x9b;
const VIDEO_ID = 0xe0;
const ALPHA_MODE_ID = 0x53c0;
const DEFAULT_TICK_NS = 1_000_000;
const UNKNOWN_SIZE = [0x01, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
/** A block stores its time since the cluster's start in a signed 16-bit integer. */
const MAX_OFFSET = 0x7fff;
/** The block flags (invisible, and lacing) that a SimpleBlock and a Block have in common. */
const COMMON_FLAGS = 0x0e;
/** A ReferenceBlock marks a frame that is not a key frame. Zero leaves the reference unnamed. */
const NOT_A_KEY_FRAME = writeUint(ID.referenceBlock, 0);

/**
 * @param {Frame} frame
 * @param {number} offset The frame's time since the start of its new cluster.
 * @returns {Bytes} A BlockGroup, because a SimpleBlock cannot have a duration.
 */
function writeFrame({ element, isKeyFrame, duration }, offset) {
  const fields = element.id === ID.blockGroup ? children(element.body) : [{ ...element, id: ID.block }];
  const block = /** @type {Element} */ (fields.find(({ id }) => id === ID.block)).body.slice();
  const header = new DataView(block.buffer, readVint(block)?.length);
  header.setInt16(0, offset);
  header.setUint8(2, header.getUint8(2) & COMMON_FLAGS);
  const replaced = [ID.block, ID.referenceBlock, ID.crc32, ...(duration ? [BLOCK_DURATION_ID] : [])];
  return writeElement(
    ID.blockGroup,
    writeElement(ID.block, block),
    ...(duration ? [writeUint(BLOCK_DURATION_ID, duration)] : []),
    ...(isKeyFrame ? [] : [NOT_A_KEY_FRAME]),
    ...fields.filter(({ id }) => !replaced.includes(id)).map(({ bytes }) => bytes),
  );
}

/**
 * @param {Element} element Info, Tracks, or an element inside them.
 * @returns {Bytes[]} The element, without the fields that recorders fill in wrongly.
 */
function correctHeader({ id, body, bytes }) {
  if ([ID.info, ID.tracks, ID.trackEntry, VIDEO_ID].includes(id)) {
    return [writeElement(id, ...children(body).flatMap(correctHeader))];
  }
  // Firefox records a duration of zero, and then cannot seek in its own audio. Chromium declares
  // transparency that it does not record, and WebKitGTK then refuses the video.
  const isWrong = (id === ID.duration && !body.some(Boolean)) || id === ALPHA_MODE_ID;
  return isWrong || id === ID.crc32 ? [] : [bytes];
}

/** @implements {Packer} */
export class WebmPacker {
  #parser = new WebmParser();
  #hasVideo;
  /** @type {number | undefined} */
  #videoTrack;
  #tickNs = DEFAULT_TICK_NS;
  #inputClusterTime = 0;
  #outputClusterTime = -Infinity;
  /** @type {Frame[]} The frames that are not written yet, in their original order. */
  #queue = [];
  /** @type {Map<number, Frame>} Each track's newest frame, whose duration is not known yet. */
  #newest = new Map();
  /** Set when a cluster starts in a recording without video, whose clusters are kept. */
  #keepsClusterStart = false;
  #followsGap = false;
  #needsKeyFrame = false;
  /** @type {Packer["heldPictures"]} */
  heldPictures = [];
  splitsFrames = false;
  packedSeconds = 0;

  /** @param {boolean} hasVideo */
  constructor(hasVideo) {
    this.#hasVideo = hasVideo;
  }

  /**
   * @param {Bytes} piece
   * @returns {Bytes}
   */
  push(piece) {
    const header = this.#parser.push(piece).flatMap((element) => this.#read(element));
    const waiting = this.#queue.findIndex((frame) => this.#newest.get(frame.track) === frame);
    return concat(...header, this.#write(waiting < 0 ? this.#queue.length : waiting));
  }

  /** @returns {Bytes} */
  flush() {
    this.#newest.clear();
    return this.#write(this.#queue.length);
  }

  /**
   * The last picture before the gap lasts until the next key frame, so that the sound can resume
   * before the picture does.
   * @returns {void}
   */
  markGap() {
    this.#parser.markGap();
    [...this.#newest.keys()].filter((track) => track !== this.#videoTrack).forEach((track) => this.#newest.delete(track));
    this.#followsGap = true;
    this.#needsKeyFrame = this.#hasVideo;
  }

  /** @returns {void} */
  restart() {
    this.flush();
    this.markGap();
    this.heldPictures = [];
    this.packedSeconds = 0;
  }

  /**
   * @param {number} time
   * @returns {number}
   */
  #toSeconds(time) {
    return (time * this.#tickNs) / 1e9;
  }

  /**
   * @param {Element} element
   * @returns {Bytes[]} What the element adds to the output's header.
   */
  #read(element) {
    switch (element.id) {
    case ID.ebml:
      return [element.bytes];
    case ID.segment:
      return [concat(writeId(ID.segment), UNKNOWN_SIZE)];
    case ID.info: {
      const scale = children(element.body).find(({ id }) => id === TIMESTAMP_SCALE_ID);
      this.#tickNs = scale ? readUint(scale.body) : DEFAULT_TICK_NS;
      return correctHeader(element);
    }
    case ID.tracks:
      this.#videoTrack = this.#hasVideo ? readMainTrack(element) : undefined;
      return correctHeader(element);
    case ID.timestamp:
      this.#inputClusterTime = readUint(element.body);
      this.#keepsClusterStart = !this.#hasVideo;
      return [];
    case ID.simpleBlock:
    case ID.blockGroup:
      this.#enqueue(element);
      return [];
    default:
      return [];
    }
  }

  /**
   * @param {Element} element
   * @returns {void}
   */
  #enqueue(element) {
    const { track, offset, isKeyFrame } = readBlock(element);
    const isVideo = track === this.#videoTrack;
    this.#needsKeyFrame &&= !(isVideo && isKeyFrame);
    // Sound cannot be buffered without a picture, so it also waits if no earlier picture is held.
    if (this.#needsKeyFrame && (isVideo || !this.#newest.size)) {
      return;
    }
    const time = this.#inputClusterTime + offset;
    const startsCluster = this.#followsGap || this.#keepsClusterStart || (isVideo && isKeyFrame);
    // Every audio frame is a key frame, although Firefox does not mark it as one.
    const frame = { element, track, time, isKeyFrame: isKeyFrame || !isVideo, startsCluster };
    if (this.#followsGap && this.#newest.size) {
      this.heldPictures.push({ from: this.#toSeconds(this.#queue[this.#queue.length - 1].time), to: this.#toSeconds(time) });
    }
    const previous = this.#newest.get(track);
    if (previous && previous.time < time) {
      previous.duration = time - previous.time;
    }
    this.#newest.set(track, frame);
    this.#queue.push(frame);
    this.#followsGap = this.#keepsClusterStart = false;
  }

  /**
   * @param {number} count How many frames to take from the queue.
   * @returns {Bytes}
   */
  #write(count) {
    const parts = [];
    for (const frame of this.#queue.splice(0, count)) {
      const offset = frame.time - this.#outputClusterTime;
      if (frame.startsCluster || offset < 0 || offset > MAX_OFFSET) {
        this.#outputClusterTime = Math.max(0, frame.time);
        parts.push(writeId(ID.cluster), UNKNOWN_SIZE, writeUint(ID.timestamp, this.#outputClusterTime));
      }
      parts.push(writeFrame(frame, frame.time - this.#outputClusterTime));
      this.packedSeconds = this.#toSeconds(frame.time);
    }
    return concat(...parts);
  }
}
