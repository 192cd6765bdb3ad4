// Searches everything that the server received or wrote for a secret.
import { readdirSync, readFileSync, statSync } from "node:fs";
import { scene } from "./people.mjs";

export function filesUnder(folder) {
  const paths = readdirSync(folder, { recursive: true }).map((name) => `${folder}/${name}`);
  return paths.filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile());
}

/** As bytes, and as any text that a careless program would make of them. */
function disguises(bytes) {
  const texts = [bytes.toString("hex"), bytes.toString("hex").toUpperCase(), bytes.join(",")];
  for (const shift of [0, 1, 2]) texts.push(...["base64", "base64url"].map((it) => bytes.subarray(shift).toString(it).slice(0, -4)));
  return [bytes, ...texts.flatMap((text) => [Buffer.from(text), Buffer.from(text, "utf16le")])];
}

/** Every request, the log, the database, the stored chunks, the mail, and any other `folders`. */
export function snapshot(server, taps, ...folders) {
  const paths = [server.log, ...[scene.environment.PURSER_DATA_DIR, scene.blobs, scene.maildir, ...folders].flatMap(filesUnder)];
  const requests = taps.flatMap((it) => it.connections).map((sent) => ["a request", Buffer.concat(sent)]);
  return [...paths.map((path) => [path, readFileSync(path)]), ...requests];
}

/** The names of the places in a snapshot that hold `secret`. */
export function holders(places, secret) {
  const forms = disguises(Buffer.from(secret));
  return [...new Set(places.filter(([, bytes]) => forms.some((form) => bytes.includes(form))).map(([name]) => name))];
}
