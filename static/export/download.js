// Downloads a bundle into a Blob.

import { BlobWriter } from "../media/blob_writer.js";
import { ApiError } from "../shared/api.js";

/** @import { Api } from "../shared/api.js" */

/** An export holds the recording twice, encrypted and decrypted, in a ZIP file of at most 4 GiB. */
const MAX_BUNDLE_BYTES = 2_000_000_000;
const STALL_TIMEOUT_MS = 60_000;

const TOO_LARGE = "this recording is larger than 2 GB, which is the most that can be exported. Use both “Save” and “Download” on each recording instead";
const INTERRUPTED = "the download stopped early. Try again. If it keeps stopping, part of the recording may be damaged on the server, and “Save” gives you the rest";
/** @type {Record<string, string>} */
const REFUSALS = {
  stream_not_complete: "the recording is not finished, and this link can export only finished recordings",
  incident_bundle_inconsistent: "part of the recording is damaged on the server, so it cannot be exported. “Save” gives you the rest",
};

/**
 * @param {Api} api
 * @param {string} path
 * @param {(fraction: number) => void} onProgress
 * @returns {Promise<Blob>}
 */
export async function downloadBundle(api, path, onProgress) {
  const response = await api.response(path, MAX_BUNDLE_BYTES).catch((error) => {
    throw error instanceof ApiError && error.code in REFUSALS ? new Error(REFUSALS[error.code]) : error;
  });
  const expected = Number(response.headers.get("content-length"));
  const [reader, bundle] = [/** @type {ReadableStream} */ (response.body).getReader(), new BlobWriter()];
  while (Math.max(expected, bundle.size) <= MAX_BUNDLE_BYTES) {
    // Releasing the lock rejects the pending read.
    const stallTimer = setTimeout(() => reader.releaseLock(), STALL_TIMEOUT_MS);
    const { done, value } = await reader.read().catch(() => Promise.reject(new Error(INTERRUPTED))).finally(() => clearTimeout(stallTimer));
    if (done) {
      return bundle.toBlob();
    }
    bundle.write(value);
    onProgress(expected ? bundle.size / expected : 0);
  }
  await reader.cancel();
  throw new Error(TOO_LARGE);
}
