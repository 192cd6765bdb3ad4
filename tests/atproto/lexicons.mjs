// Holds `records`, and the `outputs` of methods, against the lexicons that the server serves.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { json } from "node:stream/consumers";
import { jsonToLex, Lexicons, parseLexiconDoc } from "@atproto/lexicon";

const folder = new URL("../../static/lexicons/", import.meta.url);
const lexicons = new Lexicons(readdirSync(folder).map((name) => parseLexiconDoc(JSON.parse(readFileSync(new URL(name, folder))))));

const { records = [], outputs = [] } = await json(process.stdin);
assert.ok(records.length + outputs.length > 0);
for (const record of records) {
  lexicons.assertValidRecord(record.$type, jsonToLex(record));
  const { properties } = lexicons.getDef(record.$type).record;
  assert.deepEqual(Object.keys(record).filter((field) => field !== "$type" && !(field in properties)), []);
}
for (const [method, output] of outputs) lexicons.assertValidXrpcOutput(method, output);
