// Writes an export's report: one printable page of HTML that loads nothing else.

import { formatDuration } from "../shared/dom.js";
import { html } from "./html.js";

/** @import { Bundle, Stream } from "./bundle.js" */
/** @import { Gap } from "./gaps.js" */
/** @import { Markup, Value } from "./html.js" */
/** @import { LocalTime } from "../shared/offset_time.js" */
/** @import { Media } from "./media.js" */
/** @typedef {{name: string, content: Blob, sha256: string}} HashedFile */
/** @typedef {{stream: Stream, gaps: Gap[], file: (Media & HashedFile) | undefined}} Recording */
/**
 * @typedef {object} Facts
 * @property {string} name The export's file name.
 * @property {string} server
 * @property {number} start The time in the file names.
 * @property {number} exportedAt
 * @property {LocalTime} localTime
 * @property {Bundle} bundle
 * @property {HashedFile} bundleFile
 * @property {Recording[]} recordings
 */

/** @type {Record<string, string>} */
const TITLES = { audio: "Audio", video: "Video", location: "Location trail", metadata: "Other data" };

const STYLE = html`<style>
body { max-width: 50rem; margin: 0 auto; padding: 1rem; background: #fff; color: #17212b; font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { margin-top: 2rem; border-bottom: 1px solid #7b8894; font-size: 1.2rem; }
h3 { margin: 1.5rem 0 0.5rem; font-size: 1rem; }
h2, h3 { break-after: avoid; }
dl div, li, .notice { break-inside: avoid; }
dl div { padding: 0.25rem 0; border-bottom: 1px solid #d5dce2; }
dt { color: #53616e; }
dd { margin: 0; }
ul, ol { padding-left: 1.25rem; }
code { font-size: 0.875em; }
.notice { padding: 0.5rem 0.75rem; border: 2px solid #7a4a00; }
@media (min-width: 40rem) { dl div { display: grid; grid-template-columns: 20rem 1fr; gap: 1rem; } }
@media print { body { max-width: none; padding: 0; font-size: 10.5pt; } }
</style>`;

/**
 * @param {number} count
 * @param {string} noun
 * @returns {string}
 */
function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {[string, Value][]} rows A row whose value is false or undefined is left out.
 * @returns {Markup}
 */
function factList(rows) {
  return html`<dl>${rows.map(([name, value]) => !!value && html`<div><dt>${name}</dt><dd>${value}</dd></div>\n`)}</dl>`;
}

/**
 * @param {HashedFile} file
 * @returns {[string, Value][]}
 */
function fileRows({ name, content, sha256 }) {
  return [["File", `${name} (${counted(content.size, "byte")})`], ["SHA-256 hash of the file", html`<code>${sha256}</code>`]];
}

/**
 * @param {Recording} recording
 * @param {LocalTime} localTime
 * @returns {string[]} A sentence for each part that is known to be missing.
 */
function describeGaps({ stream, gaps, file }, localTime) {
  const last = stream.chunks.at(-1);
  if (!last) {
    return ["Nothing of this recording reached the server."];
  }
  const sentences = gaps.map(({ kind, first, last, from, to }) => {
    const pieces = first === last ? `Piece ${first}` : `Pieces ${first} to ${last}`;
    const when = from === undefined ? `everything before ${localTime.format(to)}` : `${localTime.format(from)} to ${localTime.format(to)}`;
    return `${pieces} ${kind === "missing" ? "had not reached the server" : "reached the server but could not be decrypted"}: ${when}, by the device’s clock.`;
  });
  if (file?.extension === "bin" && gaps[0]?.first === 1) {
    sentences.push("Without its first piece, the file will probably not open in a media player. A specialist may be able to repair it.");
  } else if (file && !file.isRemuxed && gaps.length && stream.mediaType !== "location") {
    sentences.push("A media player may stop at a gap, even though the file continues after it.");
  }
  if (!stream.isFinished) {
    sentences.push(`The recording was interrupted or was still running. Anything recorded after ${localTime.format(last.to)}, by the device’s clock, is not here.`);
  }
  if (file?.skippedBytes) {
    sentences.push(`The file leaves out ${counted(file.skippedBytes, "byte")} next to a gap or at the end, which cannot be played without the missing part. The proof folder keeps everything that arrived.`);
  }
  return sentences;
}

/**
 * @param {Recording} recording
 * @returns {string | undefined}
 */
function describeContent({ stream, file }) {
  if (!file) {
    return undefined;
  }
  if (file.isRemuxed) {
    return "The recording, unchanged, with a length and an index added so that a player can jump to any point";
  }
  return stream.mediaType === "location" ? "One position on each line, as the device reported it: time in UTC, latitude, longitude and accuracy in meters" : "The decrypted pieces, joined in order and unchanged";
}

/**
 * @param {Recording} recording
 * @param {LocalTime} localTime
 * @returns {Markup}
 */
function recordingSection(recording, localTime) {
  const { id, mediaType, chunks } = recording.stream;
  const [first, last] = [chunks.at(0), chunks.at(-1)];
  // Chunks can arrive out of order.
  const received = chunks.map(({ receivedAt }) => receivedAt).sort((a, b) => a - b);
  const gaps = describeGaps(recording, localTime);
  return html`<h3>${TITLES[mediaType] ?? mediaType}</h3>
${factList([
    ...(recording.file ? fileRows(recording.file) : /** @type {[string, Value][]} */ ([["File", "None"]])),
    ["Contents", describeContent(recording)],
    ["The device says the first piece began", first && localTime.format(first.from)],
    ["The device says the last piece ended", last && localTime.format(last.to)],
    ["Length, by the device’s clock", first && last && formatDuration(last.to - first.from)],
    ["The server received the first piece", first && localTime.format(received[0])],
    ["The server received the last piece", last && localTime.format(received[received.length - 1])],
    ["Pieces on the server", chunks.length.toLocaleString("en")],
    ["Recording ID", html`<code>${id}</code>`],
    ["Missing parts", gaps.length ? html`<ul class="gaps">${gaps.map((gap) => html`<li>${gap}</li>`)}</ul>` : "None. The device finished the recording, and every piece is here."],
  ])}`;
}

/**
 * @param {Facts} facts
 * @returns {boolean}
 */
export function isIncomplete({ bundle, recordings }) {
  return bundle.omittedStreams > 0 || recordings.some(({ stream, gaps }) => gaps.length || !stream.isFinished);
}

/**
 * @param {Facts} facts
 * @returns {string}
 */
export function writeReport(facts) {
  const { name, server, bundle, localTime } = facts;
  const time = (/** @type {number} */ value) => !Number.isNaN(value) && localTime.format(value);
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Report on ${name}</title>
${STYLE}
</head>
<body>
<main>
<h1>Report on the recording of ${time(facts.start)}</h1>
${bundle.isPractice && html`<p class="notice"><strong>This was a practice alert.</strong> The device marked it as practice.</p>`}
${isIncomplete(facts) && html`<p class="notice"><strong>Parts are missing.</strong> They are listed under “Recordings”.</p>`}
<p>This report is part of <strong>${name}</strong>. A device made the recording, encrypted it in short pieces, and sent the pieces to a Purser server. The server noted when each piece arrived, and signed the list of pieces. The pieces stay encrypted on the server.</p>
<p><strong>The export is not encrypted. Whoever has it can play the recording and read any locations.</strong> Keep the ZIP file unchanged, because the check described below needs it.</p>

<h2>Times</h2>
<p>The device’s times are its own claims, and its clock could have been wrong. The server’s times come from the server’s clock. The server signed both. All times are shown in ${localTime.zone}, the time zone of the computer that made this export.</p>
${factList([
    ["The device says it started", time(bundle.startedAt)],
    ["The server first heard of it", time(bundle.createdAt)],
    ["The server closed it", time(bundle.closedAt)],
    ["The server signed the list of pieces", time(bundle.signedAt)],
    ["This export was made (not signed)", time(facts.exportedAt)],
  ])}

<h2>Recordings</h2>
${bundle.omittedStreams > 0 && html`<p class="notice">This export leaves out ${counted(bundle.omittedStreams, "unfinished recording")}. The owner can export everything.</p>`}
${facts.recordings.map((recording) => recordingSection(recording, localTime))}

<h2>What this proves</h2>
<p>If the check below passes with the server’s own key:</p>
<ul>
<li>Each file listed under “Recordings” comes from the pieces that the server signed. Changing even one byte makes the check fail.</li>
<li>The server states that it received each piece at the signed time. If the server is honest and its clock was right, the piece existed by then and has not changed since.</li>
<li>No signed piece was removed, added or reordered. The check names each piece that had not arrived or cannot be decrypted.</li>
</ul>

<h2>What this does not prove</h2>
<ul>
<li>Who made the recording, who is in it, or that it shows what it appears to show. A recording could be staged or edited before it is sent.</li>
<li>That the device’s times and locations are true.</li>
<li>That nothing else was recorded or happened. The device may have stopped early, and other recordings may not have been shared with the person who made this export.</li>
<li>That the server is honest. Its operator controls its clock and its signing key, and no independent party confirmed the times.</li>
<li>That this report is unchanged. The report is not signed. The check prints the signed times, gaps and hashes, so compare them with the report.</li>
</ul>

<h2>How to check this export</h2>
<ol>
<li>Have a technical person run this command with Purser’s command-line program. It needs no account and no network.<br><code>purser bundle verify ${name}</code></li>
<li>That command uses the copy of the server’s key inside the export, which a forger could replace. Ask the server’s operator for its <code>jwks.json</code>, or save it from <code>/.well-known/jwks.json</code> at an address that you know is the server’s. Then run the command again with <code>--jwks jwks.json</code>.</li>
</ol>
${factList([
    ["Server", server],
    ["ID of the server’s key", html`<code>${bundle.signingKeyId}</code>`],
    ["Incident ID", html`<code>${bundle.incidentId}</code>`],
    ...fileRows(facts.bundleFile),
    ["Contents", "The encrypted pieces, the hash and times of each piece, and the server’s signature"],
  ])}
</main>
</body>
</html>
`.markup;
}
