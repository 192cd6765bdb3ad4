// Recovery phrases: 128 random bits and a 4-bit checksum, written as twelve words (BIP 39).

import { random, sha256, toBits } from "../bytes.js";
import { deriveSecret } from "./secret_box.js";

/** @import { Bytes } from "../bytes.js" */

const ENTROPY_BYTES = 16;
const WORD_COUNT = 12;
const BITS_PER_WORD = 11;
/** No two words in the list start with the same four letters. */
const UNIQUE_PREFIX = 4;

/** @returns {Promise<string[]>} */
async function wordList() {
  const response = await fetch("/static/crypto/words.json").catch(() => undefined);
  if (!response?.ok) {
    throw new Error("the server cannot be reached");
  }
  return response.json();
}

/** @returns {Bytes} */
export function newEntropy() {
  return random(ENTROPY_BYTES);
}

/**
 * @param {Bytes} entropy
 * @returns {Promise<string>} The entropy's bits, followed by its checksum.
 */
async function checkedBits(entropy) {
  return (toBits(entropy) + toBits(await sha256(entropy))).slice(0, WORD_COUNT * BITS_PER_WORD);
}

/**
 * @param {Bytes} entropy
 * @returns {Promise<string[]>}
 */
export async function wordsOf(entropy) {
  const [words, bits] = [await wordList(), await checkedBits(entropy)];
  return Array.from({ length: WORD_COUNT }, (_, at) => words[parseInt(bits.slice(at * BITS_PER_WORD, (at + 1) * BITS_PER_WORD), 2)]);
}

/**
 * Reads a phrase in any case, with any numbering or punctuation, and with any typo after a word's
 * fourth letter. An error never quotes a word.
 * @param {string} text
 * @returns {Promise<Bytes>} The entropy.
 */
export async function parsePhrase(text) {
  const typed = text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().match(/\p{L}+/gu) ?? [];
  if (typed.length !== WORD_COUNT) {
    throw new Error(`a recovery phrase has twelve words, and this has ${typed.length}`);
  }
  const prefixes = (await wordList()).map((word) => word.slice(0, UNIQUE_PREFIX));
  const numbers = typed.map((word) => prefixes.indexOf(word.slice(0, UNIQUE_PREFIX)));
  if (numbers.includes(-1)) {
    throw new Error(`word ${numbers.indexOf(-1) + 1} is misspelled`);
  }
  const bits = numbers.map((number) => number.toString(2).padStart(BITS_PER_WORD, "0")).join("");
  const entropy = Uint8Array.from({ length: ENTROPY_BYTES }, (_, at) => parseInt(bits.slice(at * 8, (at + 1) * 8), 2));
  if (bits !== (await checkedBits(entropy))) {
    throw new Error("one of the words is wrong, or they are in the wrong order");
  }
  return entropy;
}

/**
 * @param {Bytes} entropy
 * @returns {Promise<{unlock: Bytes, signIn: Bytes}>} Only `signIn` may be sent to the server.
 */
export async function secretsOf(entropy) {
  return { unlock: await deriveSecret(entropy, "PurserPhraseUnlock:v1"), signIn: await deriveSecret(entropy, "PurserPhraseSignIn:v1") };
}
