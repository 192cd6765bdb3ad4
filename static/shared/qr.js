// Encodes a link as a QR code (ISO/IEC 18004): byte mode, error correction level L, mask 0. The
// server has an encoder too, but it must never see the secret in an invitation link.

import { utf8 } from "../bytes.js";

/**
 * The versions that fit a link. Each has two equal blocks, of `data` and `correction` codewords.
 * `alignment` lists the centres of the alignment patterns on each axis.
 */
const VERSIONS = [
  { number: 6, data: 68, correction: 18, alignment: [6, 34] },
  { number: 7, data: 78, correction: 20, alignment: [6, 22, 38] },
  { number: 8, data: 97, correction: 24, alignment: [6, 24, 42] },
  { number: 9, data: 116, correction: 30, alignment: [6, 26, 46] },
];
/** Level L and mask 0, with their check bits. */
const FORMAT_BITS = 0b111011111000100;
const VERSION_GENERATOR = 0x1f25;
const TIMING_LINE = 6;

/** @typedef {typeof VERSIONS[number]} Version */
/** @typedef {(boolean | undefined)[][]} Grid Rows of modules. A module is true if it is dark. */

/**
 * Multiplies in GF(256), modulo x⁸ + x⁴ + x³ + x² + 1.
 * @param {number} a
 * @param {number} b
 * @returns {number}
 */
function multiply(a, b) {
  return b === 0 ? 0 : (b & 1 ? a : 0) ^ multiply((a << 1) ^ (a & 0x80 ? 0x11d : 0), b >> 1);
}

/**
 * @param {number[]} block
 * @param {number} length
 * @returns {number[]} The block's Reed-Solomon codewords.
 */
function correctionOf(block, length) {
  let generator = [1];
  for (let root = 1; generator.length <= length; root = multiply(root, 2)) {
    generator = [...generator, 0].map((term, at, terms) => term ^ multiply(terms[at - 1] ?? 0, root));
  }
  const remainder = [...block, ...Array(length).fill(0)];
  for (const start of block.keys()) {
    const factor = remainder[start];
    generator.forEach((term, at) => (remainder[start + at] ^= multiply(term, factor)));
  }
  return remainder.slice(block.length);
}

/**
 * @param {Uint8Array} bytes
 * @param {Version} version
 * @returns {number[]} The codewords, in the order in which they are drawn.
 */
function codewordsOf(bytes, { data, correction }) {
  // The four bits of the mode shift everything after them by half a byte.
  const content = [0b0100, bytes.length, ...bytes];
  const codewords = content.map((byte, at) => ((byte & 0xf) << 4) | ((content[at + 1] ?? 0) >> 4));
  while (codewords.length < 2 * data) {
    codewords.push((codewords.length - content.length) % 2 ? 0x11 : 0xec);
  }
  const [first, second] = [codewords.slice(0, data), codewords.slice(data)].map((block) => [...block, ...correctionOf(block, correction)]);
  return first.flatMap((codeword, at) => [codeword, second[at]]);
}

/**
 * Draws concentric squares, clipped to the grid.
 * @param {Grid} grid
 * @param {number} row
 * @param {number} column
 * @param {number[]} rings For each distance from the centre, 1 if the ring is dark.
 * @returns {void}
 */
function drawRings(grid, row, column, rings) {
  for (const [y, modules] of grid.entries()) {
    for (const x of modules.keys()) {
      const ring = rings[Math.max(Math.abs(y - row), Math.abs(x - column))];
      modules[x] = ring === undefined ? modules[x] : !!ring;
    }
  }
}

/**
 * @param {Version} version
 * @returns {Grid} A grid with the fixed patterns, in which the modules for data are undefined.
 */
function patternsOf({ number, alignment }) {
  const size = 17 + 4 * number;
  /** @type {Grid} */
  const grid = Array.from({ length: size }, () => Array(size).fill(undefined));
  for (const [row, column] of [[3, 3], [3, size - 4], [size - 4, 3]]) {
    drawRings(grid, row, column, [1, 1, 0, 1, 0]);
  }
  for (const row of alignment) {
    alignment.filter((column) => grid[row][column] === undefined).forEach((column) => drawRings(grid, row, column, [1, 0, 1]));
  }
  for (const at of grid.keys()) {
    grid[TIMING_LINE][at] ??= at % 2 === 0;
    grid[at][TIMING_LINE] ??= at % 2 === 0;
  }
  const besideFinder = [0, 1, 2, 3, 4, 5, 7, 8];
  for (let bit = 0; bit < 15; bit++) {
    const isDark = !!((FORMAT_BITS >> bit) & 1);
    if (bit < 8) {
      grid[besideFinder[bit]][8] = grid[8][size - 1 - bit] = isDark;
    } else {
      grid[8][besideFinder[14 - bit]] = grid[size - 15 + bit][8] = isDark;
    }
  }
  grid[size - 8][8] = true;
  if (number >= 7) {
    let check = number << 12;
    for (let bit = 17; bit >= 12; bit--) {
      check ^= (check >> bit) & 1 ? VERSION_GENERATOR << (bit - 12) : 0;
    }
    for (let bit = 0; bit < 18; bit++) {
      const [near, far] = [Math.floor(bit / 3), size - 11 + (bit % 3)];
      grid[near][far] = grid[far][near] = !!((((number << 12) | check) >> bit) & 1);
    }
  }
  return grid;
}

/**
 * @param {string} text
 * @returns {Grid | undefined} Undefined if the text is over 230 bytes.
 */
export function encodeQr(text) {
  const bytes = utf8(text);
  const version = VERSIONS.find(({ data }) => bytes.length + 2 <= 2 * data);
  if (!version) {
    return undefined;
  }
  const [grid, codewords] = [patternsOf(version), codewordsOf(bytes, version)];
  // Data runs up and down in strips of two columns, from the right.
  const [columns, rows] = [[...grid.keys()].filter((x) => x !== TIMING_LINE).reverse(), [...grid.keys()]];
  for (let strip = 0, bit = 0; strip < columns.length; strip += 2) {
    for (const y of rows.reverse()) {
      for (const x of columns.slice(strip, strip + 2).filter((x) => grid[y][x] === undefined)) {
        const isSet = !!((codewords[bit >> 3] << bit++ % 8) & 0x80);
        grid[y][x] = isSet !== ((x + y) % 2 === 0);
      }
    }
  }
  return grid;
}
