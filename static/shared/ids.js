// Record IDs that the browser chooses, so that it needs no server to know them and no server can
// dictate them.

import { random, sha256, toBase32, utf8 } from "../bytes.js";

/**
 * Generates an `id_seed`, and derives the same ID from it as the server will.
 * @param {string} prefix
 * @param {string} parent
 * @returns {Promise<{id: string, seed: string}>}
 */
export async function seededId(prefix, parent) {
  const seed = toBase32(random(20));
  const hash = await sha256(utf8(`PurserId:v1\n${parent}\n${seed}\n`));
  return { id: prefix + toBase32(hash).toLowerCase().slice(0, 24), seed };
}
