// Reads and writes uncompressed ZIP archives (PKWARE's APPNOTE 6.3, section 4) as Blobs.

import { concat, utf8 } from "../bytes.js";

/** @import { Bytes } from "../bytes.js" */
/** @typedef {{name: string, content: Blob, crc32: number}} ZipFile */

const LOCAL_HEADER = 0x04034b50;
const DIRECTORY_HEADER = 0x02014b50;
const END = 0x06054b50;
const LOCAL_HEADER_BYTES = 30;
/** A larger offset needs ZIP64, which this writer does not support. */
const MAX_OFFSET = 0xfffffffe;
const VERSION_NEEDED = 10;
const MADE_ON_UNIX = (3 << 8) | VERSION_NEEDED;
const PRIVATE_FILE = 0o100600 * 2 ** 16;

const u16 = (/** @type {number} */ value) => [value & 0xff, (value >>> 8) & 0xff];
const u32 = (/** @type {number} */ value) => [...u16(value), ...u16(value >>> 16)];

/**
 * @param {ZipFile} file
 * @param {Date} date
 * @returns {Bytes} The fields that the local header and the directory header have in common.
 */
function commonFields({ name, content, crc32 }, date) {
  const [flags, method, extraLength] = [0, 0, 0];
  const dosTime = (date.getHours() << 11) | (date.getMinutes() << 5) | (date.getSeconds() >> 1);
  const dosDate = (Math.max(0, date.getFullYear() - 1980) << 9) | ((date.getMonth() + 1) << 5) | date.getDate();
  return concat(...[VERSION_NEEDED, flags, method, dosTime, dosDate].map(u16), ...[crc32, content.size, content.size].map(u32), u16(utf8(name).length), u16(extraLength));
}

/**
 * @param {ZipFile[]} files
 * @param {Date} date The modification time of every file.
 * @returns {Blob}
 */
export function writeZip(files, date) {
  const [parts, directory] = [/** @type {BlobPart[]} */ ([]), /** @type {Bytes[]} */ ([])];
  let offset = 0;
  for (const file of files) {
    const [fields, name] = [commonFields(file, date), utf8(file.name)];
    parts.push(concat(u32(LOCAL_HEADER), fields, name), file.content);
    // The zeros are the comment's length, the starting disk and the internal attributes.
    directory.push(concat(u32(DIRECTORY_HEADER), u16(MADE_ON_UNIX), fields, new Uint8Array(6), u32(PRIVATE_FILE), u32(offset), name));
    offset += LOCAL_HEADER_BYTES + name.length + file.content.size;
  }
  if (offset > MAX_OFFSET) {
    throw new Error("the export would be larger than 4 GB, which is the limit");
  }
  const listing = concat(...directory);
  // The zeros are two disk numbers and the comment's length.
  const end = concat(u32(END), u32(0), u16(files.length), u16(files.length), u32(listing.length), u32(offset), u16(0));
  return new Blob([...parts, listing, end], { type: "application/zip" });
}

/**
 * Lists the files of an archive from Purser's server, whose local headers always give the size.
 * @param {Blob} archive
 * @returns {Promise<(name: string) => Blob | undefined>} A function that finds a file's content.
 */
export async function readZip(archive) {
  /** @type {Map<string, [number, number]>} */
  const ranges = new Map();
  for (let offset = 0; ; ) {
    const header = new DataView(await archive.slice(offset, offset + LOCAL_HEADER_BYTES).arrayBuffer());
    if (header.byteLength < LOCAL_HEADER_BYTES || header.getUint32(0, true) !== LOCAL_HEADER) {
      break;
    }
    const [size, nameLength, extraLength] = [header.getUint32(18, true), header.getUint16(26, true), header.getUint16(28, true)];
    const nameStart = offset + LOCAL_HEADER_BYTES;
    const start = nameStart + nameLength + extraLength;
    offset = start + size;
    ranges.set(await archive.slice(nameStart, nameStart + nameLength).text(), [start, offset]);
  }
  return (name) => {
    const range = ranges.get(name);
    return range && archive.slice(...range);
  };
}
