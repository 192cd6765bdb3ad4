// Makes a live WebM recording seekable by adding sizes, a duration and cues. Frames are copied
// unchanged. docs/safety/export.md specifies the output, and src/client/webm/remux.rs must produce
// the same bytes, so any change to the output needs a new export format.

import { concat } from "../bytes.js";
import { BlobWriter } from "./blob_writer.js";
import { children, readHeader, readUint, UnsupportedError, writeElement, writeFloat, writeHeader, writeId, writeUint } from "./ebml.js";
import { ID, MAX_ELEMENT_BYTES, readBlock, readMainTrack, WebmParser } from "./webm.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { Element } from "./ebml.js" */

/** These elements describe the input's layout, and would be wrong in the output. */
const LAYOUT_IDS = [ID.void, ID.crc32, ID.seekHead, ID.cues, ID.position, ID.prevSize];
/** A longer cluster is split, because the verifier keeps one cluster in memory. */
const MAX_CLUSTER_BYTES = 4 << 20;
/** The verifier keeps the cues in memory. This is 12 days of cues that are two seconds apart. */
const MAX_CUES = 1 << 19;

/**
 * @param {boolean} condition
 * @returns {asserts condition}
 */
function expect(condition) {
  if (!condition) {
    throw new UnsupportedError("this is not a live WebM recording");
  }
}

/** The elements before the first cluster. */
class Head {
  /** @type {Bytes | undefined} */
  #ebml;
  #isInSegment = false;
  /** @type {Bytes | undefined} The children of Info, except for any duration. */
  #info;
  /** @type {Bytes} Tracks, and any other elements such as Tags. */
  #rest = new Uint8Array();
  /** @type {number | undefined} */
  mainTrack;

  /**
   * @param {Element} element
   * @returns {void}
   */
  add(element) {
    const { id, bytes, body } = element;
    if (!this.#ebml) {
      expect(id === ID.ebml);
      this.#ebml = bytes.slice();
    } else if (!this.#isInSegment) {
      // A segment with a size is a finished file, which is exported as it is.
      expect(id === ID.segment && readHeader(bytes)?.size === undefined);
      this.#isInSegment = true;
    } else if (id === ID.info) {
      const kept = children(body).filter((child) => child.id !== ID.duration && !LAYOUT_IDS.includes(child.id));
      this.#info = kept.reduce((joined, child) => concat(joined, child.bytes), new Uint8Array());
    } else if (!LAYOUT_IDS.includes(id)) {
      expect(id !== ID.segment && this.#rest.length + bytes.length <= MAX_ELEMENT_BYTES);
      this.mainTrack = id === ID.tracks ? readMainTrack(element) : this.mainTrack;
      this.#rest = concat(this.#rest, bytes);
    }
  }

  /**
   * The result's length does not depend on the arguments.
   * @param {number} duration
   * @param {number} cuesPosition
   * @returns {Bytes} The segment's children before the first cluster.
   */
  writeMetadata(duration, cuesPosition) {
    expect(!!this.#info);
    const seek = writeElement(ID.seek, writeElement(ID.seekId, writeId(ID.cues)), writeUint(ID.seekPosition, cuesPosition));
    return concat(writeElement(ID.seekHead, seek), writeElement(ID.info, this.#info, writeFloat(ID.duration, duration)), this.#rest);
  }

  /**
   * @param {number} segmentSize
   * @returns {Bytes} Everything before the segment's first child.
   */
  writeOpening(segmentSize) {
    return concat(this.#ebml ?? [], writeHeader(ID.segment, segmentSize));
  }
}

/** Every method throws `UnsupportedError` if the input is not a live WebM recording. */
export class Remuxer {
  #parser = new WebmParser();
  #head = new Head();
  /** @type {number | undefined} The current cluster's offset in the segment. Undefined before the first cluster. */
  #position;
  /** @type {number | undefined} The current cluster's timestamp. */
  #timestamp;
  /** @type {Bytes[]} The current cluster's blocks. */
  #blocks = [];
  #blockBytes = 0;
  #hasCue = false;
  #clusters = new BlobWriter();
  #cues = new BlobWriter();
  #cueCount = 0;
  #lastCueTime = -1;
  /** The latest block's time. Starts at one, because a duration must be positive. */
  #duration = 1;

  /**
   * @param {Bytes} piece
   * @returns {void}
   */
  push(piece) {
    for (const element of this.#parser.push(piece)) {
      if (element.id === ID.cluster) {
        this.#position ??= this.#head.writeMetadata(0, 0).length;
        this.#endCluster();
        this.#timestamp = undefined;
      } else if (this.#position === undefined) {
        this.#head.add(element);
      } else if (element.id === ID.timestamp) {
        expect(this.#timestamp === undefined);
        this.#timestamp = readUint(element.body);
      } else if ([ID.simpleBlock, ID.blockGroup].includes(element.id)) {
        this.#addBlock(element, this.#position);
      } else {
        expect(LAYOUT_IDS.includes(element.id));
      }
    }
  }

  /**
   * Declares that the next piece does not continue the last piece.
   * @returns {void}
   */
  markGap() {
    this.#parser.markGap();
  }

  /** @returns {{content: Blob, skippedBytes: number}} */
  finish() {
    this.#parser.markGap();
    this.#endCluster();
    expect(this.#position !== undefined && this.#cueCount > 0);
    const cues = new Blob([writeHeader(ID.cues, this.#cues.size), this.#cues.toBlob()]);
    const head = [this.#head.writeOpening(this.#position + cues.size), this.#head.writeMetadata(this.#duration, this.#position)];
    return { content: new Blob([...head, this.#clusters.toBlob(), cues]), skippedBytes: this.#parser.skippedBytes };
  }

  /**
   * @param {Element} element
   * @param {number} position
   * @returns {void}
   */
  #addBlock(element, position) {
    expect(this.#timestamp !== undefined);
    const { track, offset, isKeyFrame } = readBlock(element);
    const time = Math.max(0, this.#timestamp + offset);
    this.#duration = Math.max(this.#duration, time);
    if (isKeyFrame && track === this.#head.mainTrack && !this.#hasCue && time > this.#lastCueTime && this.#cueCount < MAX_CUES) {
      const positions = writeElement(ID.cueTrackPositions, writeUint(ID.cueTrack, track), writeUint(ID.cueClusterPosition, position));
      this.#cues.write(writeElement(ID.cuePoint, writeUint(ID.cueTime, time), positions));
      [this.#hasCue, this.#lastCueTime] = [true, time];
      this.#cueCount++;
    }
    this.#blocks.push(element.bytes);
    this.#blockBytes += element.bytes.length;
    if (this.#blockBytes >= MAX_CLUSTER_BYTES) {
      this.#endCluster();
    }
  }

  /** @returns {void} */
  #endCluster() {
    if (this.#position === undefined || this.#timestamp === undefined || !this.#blockBytes) {
      return;
    }
    const timestamp = writeUint(ID.timestamp, this.#timestamp);
    for (const part of [writeHeader(ID.cluster, timestamp.length + this.#blockBytes), timestamp, ...this.#blocks]) {
      this.#clusters.write(part);
      this.#position += part.length;
    }
    [this.#blocks, this.#blockBytes, this.#hasCue] = [[], 0, false];
  }
}
