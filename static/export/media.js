// Derives a stream's file from its chunks. docs/safety/export.md specifies the result, and
// src/client/bundle/export/media.rs must produce the same bytes.

import { open } from "../crypto/envelope.js";
import { BlobWriter } from "../media/blob_writer.js";
import { UnsupportedError } from "../media/ebml.js";
import { Remuxer } from "../media/remux.js";

/** @import { Bytes } from "../bytes.js" */
/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Chunk, Stream } from "./bundle.js" */
/**
 * @typedef {object} Media
 * @property {Blob} content
 * @property {string} extension
 * @property {boolean} isRemuxed
 * @property {number} skippedBytes The decrypted bytes that the remuxer could not use.
 */

/** As [magic bytes, offset, file extension]. The export's format fixes this list, so the player's is not reused. */
const SIGNATURES = /** @type {const} */ ([["\x1a\x45\xdf\xa3", 0, "webm"], ["ftyp", 4, "mp4"], ["OggS", 0, "ogg"], ["WAVE", 8, "wav"], ["ID3", 0, "mp3"], ["fLaC", 0, "flac"]]);

/**
 * @param {string} mediaType
 * @param {Bytes} start
 * @returns {string}
 */
function extensionOf(mediaType, start) {
  const text = String.fromCharCode(...start.subarray(0, 12));
  return mediaType === "location" ? "txt" : (SIGNATURES.find(([magic, at]) => text.startsWith(magic, at))?.[2] ?? "bin");
}

export class Decrypter {
  #incidentId;
  #keys;
  #onChunk;
  /** @type {Set<MediaKey>} The export includes only the keys that decrypted a chunk. */
  usedKeys = new Set();
  /** @type {Set<Chunk>} */
  unreadable = new Set();

  /**
   * @param {string} incidentId
   * @param {MediaKey[]} keys
   * @param {(chunk: Chunk) => void} onChunk
   */
  constructor(incidentId, keys, onChunk) {
    this.#incidentId = incidentId;
    this.#keys = keys;
    this.#onChunk = onChunk;
  }

  /**
   * @param {Stream} stream
   * @returns {AsyncGenerator<{plaintext: Bytes, followsGap: boolean}>} The chunks that decrypt.
   */
  async *pieces(stream) {
    let previous = 0;
    for (const chunk of stream.chunks) {
      const plaintext = await this.#decrypt(stream, chunk);
      this.#onChunk(chunk);
      if (plaintext) {
        yield { plaintext, followsGap: chunk.index !== previous + 1 };
        previous = chunk.index;
      }
    }
  }

  /**
   * @param {Stream} stream
   * @param {Chunk} chunk
   * @returns {Promise<Bytes | undefined>}
   */
  async #decrypt({ id, mediaType }, chunk) {
    const [address, envelope] = [{ incidentId: this.#incidentId, streamId: id, mediaType, index: chunk.index }, await chunk.read()];
    for (const key of this.#keys) {
      const plaintext = await open([key], address, envelope);
      if (plaintext) {
        this.usedKeys.add(key);
        return plaintext;
      }
    }
    this.unreadable.add(chunk);
    return undefined;
  }
}

/**
 * @param {Stream} stream
 * @param {Decrypter} decrypter
 * @returns {Promise<Media>}
 */
async function remux(stream, decrypter) {
  const remuxer = new Remuxer();
  for await (const { plaintext, followsGap } of decrypter.pieces(stream)) {
    if (followsGap) {
      remuxer.markGap();
    }
    remuxer.push(plaintext);
  }
  return { ...remuxer.finish(), extension: "webm", isRemuxed: true };
}

/**
 * @param {Stream} stream
 * @param {Decrypter} decrypter
 * @returns {Promise<Media | undefined>}
 */
async function join(stream, decrypter) {
  const joined = new BlobWriter();
  let extension;
  for await (const { plaintext } of decrypter.pieces(stream)) {
    extension ??= extensionOf(stream.mediaType, plaintext);
    joined.write(plaintext);
  }
  return extension ? { content: joined.toBlob(), extension, isRemuxed: false, skippedBytes: 0 } : undefined;
}

/**
 * @param {Stream} stream
 * @param {Decrypter} decrypter
 * @returns {Promise<Media | undefined>} Undefined if no chunk decrypts.
 */
export function deriveMedia(stream, decrypter) {
  return remux(stream, decrypter).catch((error) => (error instanceof UnsupportedError ? join(stream, decrypter) : Promise.reject(error)));
}
