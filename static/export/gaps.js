// Finds the runs of chunks that an exported file lacks.

/** @import { Chunk } from "./bundle.js" */
/**
 * @typedef {object} Gap
 * @property {"missing" | "unreadable"} kind
 * @property {number} first The first chunk's index.
 * @property {number} last
 * @property {number | undefined} from By the device's clock. Undefined if the start is missing.
 * @property {number} to
 */

/**
 * @param {Chunk[]} chunks
 * @param {Set<Chunk>} unreadable
 * @returns {Gap[]}
 */
export function findGaps(chunks, unreadable) {
  /** @type {Gap[]} */
  const gaps = [];
  /** @type {Chunk | undefined} */
  let previous;
  for (const chunk of chunks) {
    const expected = (previous?.index ?? 0) + 1;
    if (chunk.index > expected) {
      gaps.push({ kind: "missing", first: expected, last: chunk.index - 1, from: previous?.to, to: chunk.from });
    }
    if (unreadable.has(chunk)) {
      const latest = gaps.at(-1);
      if (latest?.kind === "unreadable" && latest.last === chunk.index - 1) {
        Object.assign(latest, { last: chunk.index, to: chunk.to });
      } else {
        gaps.push({ kind: "unreadable", first: chunk.index, last: chunk.index, from: chunk.from, to: chunk.to });
      }
    }
    previous = chunk;
  }
  return gaps;
}
