// Reads and writes EBML (RFC 8794), the binary format of WebM files.

import { concat } from "../bytes.js";

/** @import { Bytes } from "../bytes.js" */
/** @typedef {{id: number, length: number, size: number | undefined}} Header `size` is undefined if the writer left it open. */
/** @typedef {{id: number, bytes: Bytes, body: Bytes}} Element `bytes` is the header and the body. */

/** Keeps sums of integers exact in a JavaScript number. */
const MAX_UINT = 2 ** 48;

/** The input is malformed, or uses a feature that this code does not handle. */
export class UnsupportedError extends Error {}

/**
 * @param {Bytes} bytes
 * @returns {number}
 */
function bigEndian(bytes) {
  return bytes.reduce((value, byte) => value * 256 + byte, 0);
}

/**
 * Reads a variable-length integer, whose first byte's leading zeros give its length.
 * @param {Bytes} bytes
 * @returns {{length: number, value: number, isAllOnes: boolean} | undefined} Undefined if `bytes` ends first.
 */
export function readVint(bytes) {
  if (bytes[0] === 0) {
    throw new UnsupportedError("an integer is longer than eight bytes");
  }
  const length = Math.clz32(bytes[0]) - 23;
  if (!bytes.length || bytes.length < length) {
    return undefined;
  }
  const [mask, rest] = [0xff >> length, bytes.subarray(1, length)];
  const value = (bytes[0] & mask) * 256 ** rest.length + bigEndian(rest);
  return { length, value, isAllOnes: (bytes[0] & mask) === mask && rest.every((byte) => byte === 0xff) };
}

/**
 * @param {Bytes} bytes
 * @returns {Header | undefined} Undefined if `bytes` ends first.
 */
export function readHeader(bytes) {
  const id = readVint(bytes);
  if (id && id.length > 4) {
    throw new UnsupportedError("an ID is longer than four bytes");
  }
  const size = id && readVint(bytes.subarray(id.length));
  return size && { id: bigEndian(bytes.subarray(0, id.length)), length: id.length + size.length, size: size.isAllOnes ? undefined : size.value };
}

/**
 * @param {Bytes} body
 * @returns {number}
 */
export function readUint(body) {
  const value = bigEndian(body);
  if (body.length > 8 || value >= MAX_UINT) {
    throw new UnsupportedError("an integer is too large");
  }
  return value;
}

/**
 * @param {Bytes} body
 * @returns {Element[]}
 */
export function children(body) {
  const found = [];
  for (let rest = body; rest.length; ) {
    const header = readHeader(rest);
    if (header?.size === undefined || header.length + header.size > rest.length) {
      throw new UnsupportedError("an element does not fit in its parent");
    }
    const bytes = rest.subarray(0, header.length + header.size);
    found.push({ id: header.id, bytes, body: bytes.subarray(header.length) });
    rest = rest.subarray(bytes.length);
  }
  return found;
}

/**
 * @param {number} value
 * @returns {Bytes}
 */
function eightBytes(value) {
  const bytes = new Uint8Array(8);
  new DataView(bytes.buffer).setBigUint64(0, BigInt(value));
  return bytes;
}

/**
 * @param {number} id
 * @returns {Bytes}
 */
export function writeId(id) {
  return eightBytes(id).subarray(4 + (Math.clz32(id) >> 3));
}

/**
 * Sizes and integers always take eight bytes, so an element's length does not depend on its values.
 * @param {number} id
 * @param {number} size
 * @returns {Bytes}
 */
export function writeHeader(id, size) {
  return concat(writeId(id), [1], eightBytes(size).subarray(1));
}

/**
 * @param {number} id
 * @param {...Bytes} parts
 * @returns {Bytes}
 */
export function writeElement(id, ...parts) {
  const body = concat(...parts);
  return concat(writeHeader(id, body.length), body);
}

/**
 * @param {number} id
 * @param {number} value
 * @returns {Bytes}
 */
export function writeUint(id, value) {
  return writeElement(id, eightBytes(value));
}

/**
 * @param {number} id
 * @param {number} value
 * @returns {Bytes}
 */
export function writeFloat(id, value) {
  const body = new Uint8Array(8);
  new DataView(body.buffer).setFloat64(0, value);
  return writeElement(id, body);
}
