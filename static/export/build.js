// Builds an export from a bundle. docs/safety/export.md specifies the format.

import { toBase64Url } from "../bytes.js";
import { FORMAT as KEY_FORMAT } from "../crypto/envelope.js";
import { openBundle } from "./bundle.js";
import { checksums } from "./checksums.js";
import { findGaps } from "./gaps.js";
import { LocalTime } from "../shared/offset_time.js";
import { Decrypter, deriveMedia } from "./media.js";
import { isIncomplete, writeReport } from "./report.js";
import { writeZip } from "./zip.js";

/** @import { MediaKey } from "../crypto/envelope.js" */
/** @import { Bundle, Stream } from "./bundle.js" */
/** @import { Facts } from "./report.js" */
/** @typedef {{incidentId: string, server: string, archive: Blob, jwks: object, keys: MediaKey[]}} Source */

const FORMAT = "purser-export-v1";

/**
 * @param {Bundle} bundle
 * @returns {number} The device's start time, or else the earliest time in a stream's first chunk.
 */
function startOf({ startedAt, streams }) {
  return Number.isNaN(startedAt) ? Math.min(...streams.map(({ chunks }) => chunks[0]?.from ?? Infinity)) : startedAt;
}

/**
 * @param {Stream} stream
 * @param {Stream[]} streams
 * @returns {string} Such as "video", or "video_2" for the second video.
 */
function labelOf(stream, streams) {
  const number = streams.filter(({ mediaType }) => mediaType === stream.mediaType).indexOf(stream) + 1;
  return number > 1 ? `${stream.mediaType}_${number}` : stream.mediaType;
}

/**
 * @param {string} name
 * @param {Blob} content
 * @param {(bytes: number) => void} [onRead]
 * @returns {Promise<{name: string, content: Blob, sha256: string, crc32: number}>}
 */
async function hashed(name, content, onRead) {
  return { name, content, ...(await checksums(content, onRead)) };
}

/**
 * @param {string} name
 * @param {object} value
 * @returns {ReturnType<typeof hashed>}
 */
function jsonFile(name, value) {
  return hashed(name, new Blob([JSON.stringify(value, undefined, 2), "\n"]));
}

/**
 * @param {Source} source
 * @param {(fraction: number) => void} onProgress
 * @returns {Promise<{name: string, content: Blob, isIncomplete: boolean}>}
 */
export async function buildExport({ incidentId, server, archive, jwks, keys }, onProgress) {
  const bundle = await openBundle(archive, jwks);
  if (bundle.incidentId !== incidentId) {
    throw new Error("the server sent another recording");
  }
  if (bundle.streams.every(({ chunks }) => !chunks.length)) {
    throw new Error("nothing has been recorded yet");
  }
  // The work is three passes of about the bundle's size: decrypting it, hashing the media and hashing it.
  let done = 0;
  const advance = (/** @type {number} */ bytes) => onProgress(Math.min(1, (done += bytes) / (3 * archive.size)));
  const decrypter = new Decrypter(incidentId, keys, ({ size }) => advance(size));
  const start = startOf(bundle);
  const localTime = LocalTime.at(start);
  const date = localTime.forFileName(start);

  const recordings = [];
  for (const stream of bundle.streams) {
    const media = await deriveMedia(stream, decrypter);
    const file = media && { ...media, ...(await hashed(`${date}_${labelOf(stream, bundle.streams)}.${media.extension}`, media.content, advance)) };
    recordings.push({ stream, file, gaps: findGaps(stream.chunks, decrypter.unreadable) });
  }
  if (!decrypter.usedKeys.size) {
    throw new Error("no part of this recording can be decrypted with the available key");
  }

  const [now, bundleFile] = [new Date(), await hashed("proof/bundle.zip", archive, advance)];
  /** @type {Facts} */
  const facts = { name: `${date}_recording.zip`, server, start, exportedAt: now.getTime(), localTime, bundle, bundleFile, recordings };
  const files = await Promise.all([
    ...recordings.flatMap(({ file }) => file ?? []),
    hashed("report.html", new Blob([writeReport(facts)])),
    jsonFile("proof/export.json", { format: FORMAT, utc_offset_minutes: localTime.offsetMinutes }),
    jsonFile("proof/jwks.json", jwks),
    ...[...decrypter.usedKeys].map(({ id, bytes }, at) => jsonFile(`proof/media-key-${at + 1}.json`, { ...KEY_FORMAT, key_id: id, key_b64: toBase64Url(bytes) })),
    bundleFile,
  ]);
  return { name: facts.name, content: writeZip(files, now), isIncomplete: isIncomplete(facts) };
}
