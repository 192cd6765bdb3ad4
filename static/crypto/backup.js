// Key backups: a private key encrypted with a passphrase. The command line uses the same file
// format.

import { fromBase64Url, random, toBase64Url, utf8 } from "../bytes.js";

/** @import { RawKey } from "./key_pair.js" */
/** @typedef {{version: number, scheme: string, public_key: string, iterations: number, salt_b64: string, nonce_b64: string, ciphertext_b64: string}} Backup */

const SCHEME = "purser-key-backup-pbkdf2-sha256-aes256gcm";
const ITERATIONS = 600_000;
const MAX_ITERATIONS = 10_000_000;
const MAX_FILE_BYTES = 64 * 1024;

/**
 * Normalizes a passphrase, so that it derives the same key on any keyboard or platform.
 * @param {string} passphrase
 * @returns {string}
 */
function normalized(passphrase) {
  return passphrase.normalize("NFKC").trim();
}

/**
 * @param {Omit<Backup, "ciphertext_b64">} backup
 * @param {string} passphrase
 * @returns {Promise<[AesGcmParams, CryptoKey]>}
 */
async function deriveCipher({ public_key, iterations, salt_b64, nonce_b64 }, passphrase) {
  const material = await crypto.subtle.importKey("raw", utf8(normalized(passphrase)), "PBKDF2", false, ["deriveKey"]);
  const kdfParams = { name: "PBKDF2", hash: "SHA-256", salt: fromBase64Url(salt_b64), iterations };
  return [
    { name: "AES-GCM", iv: fromBase64Url(nonce_b64), additionalData: utf8(`PurserKeyBackup:v1\npublic_key=${public_key}\n`) },
    await crypto.subtle.deriveKey(kdfParams, material, { name: "AES-GCM", length: 256 }, false, ["encrypt", "decrypt"]),
  ];
}

/**
 * @param {RawKey} key
 * @param {string} passphrase
 * @returns {Promise<Backup>}
 */
export async function sealBackup({ publicKey, scalar }, passphrase) {
  if ([...normalized(passphrase)].length < 12) {
    throw new Error("the passphrase needs at least 12 characters");
  }

  const header = {
    version: 1,
    scheme: SCHEME,
    public_key: publicKey,
    iterations: ITERATIONS,
    salt_b64: toBase64Url(random(16)),
    nonce_b64: toBase64Url(random(12)),
  };
  return { ...header, ciphertext_b64: toBase64Url(await crypto.subtle.encrypt(...(await deriveCipher(header, passphrase)), scalar)) };
}

/**
 * @param {Backup} backup
 * @param {string} passphrase
 * @returns {Promise<RawKey>}
 */
export async function openBackup(backup, passphrase) {
  try {
    const scalar = await crypto.subtle.decrypt(...(await deriveCipher(backup, passphrase)), fromBase64Url(backup.ciphertext_b64));
    return { publicKey: backup.public_key, scalar: new Uint8Array(scalar) };
  } catch {
    throw new Error("the passphrase is wrong, or the backup is damaged");
  }
}

/**
 * Parses a backup file, even if an editor has re-saved it with a byte-order mark or as UTF-16.
 * @param {Blob} file
 * @returns {Promise<Backup>}
 */
export async function readBackup(file) {
  const bytes = new Uint8Array(await file.slice(0, MAX_FILE_BYTES).arrayBuffer());
  const encoding = bytes[0] === 0xff || bytes[1] === 0 ? "utf-16le" : bytes[0] === 0xfe || bytes[0] === 0 ? "utf-16be" : "utf-8";
  try {
    const backup = JSON.parse(new TextDecoder(encoding).decode(bytes));
    if (backup.version === 1 && backup.scheme === SCHEME && backup.iterations <= MAX_ITERATIONS) {
      return backup;
    }
  } catch {
    // Invalid JSON gets the same error as any other unrecognized file.
  }
  throw new Error("that file is not a key backup");
}
