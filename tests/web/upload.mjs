// Uploads a video chunk by chunk, so that a test can delay, omit or move any chunk.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { seal } from "../../static/crypto/envelope.js";
import { scene } from "./people.mjs";
import { call } from "./stage.mjs";

const CHUNK_MS = 2000;

/** Opens a stream for `file`, which is cut into `count` chunks of equal size. The recording starts at the epoch. */
export async function openUpload(api, file, count) {
  const [whole, key] = [readFileSync(`${scene.folder}/${file}`), { id: "mk_test", bytes: crypto.getRandomValues(new Uint8Array(32)) }];
  const { incident_id: incidentId } = await call(api, "/v1/incidents", {});
  const path = `/v1/incidents/${incidentId}`;
  const streamId = (await call(api, `${path}/streams`, { media_type: "video" })).stream.id;
  const { url, token_id: tokenId } = await call(api, `${path}/incident-tokens`, { live: true });

  const upload = async (index, sealedAs = index) => {
    const piece = whole.subarray((whole.length * (index - 1)) / count, (whole.length * index) / count);
    const envelope = await seal(key, { incidentId, streamId, mediaType: "video", index: sealedAs }, piece);
    const [started_at, ended_at] = [index - 1, index].map((it) => new Date(it * CHUNK_MS).toISOString());
    const sha256_hex = createHash("sha256").update(envelope).digest("hex");
    const form = new FormData();
    Object.entries({ file: new Blob([envelope]), stream_id: streamId, chunk_index: index, media_type: "video", started_at, ended_at, sha256_hex }).forEach((it) => form.set(...it));
    await call(api, `${path}/chunks`, form);
  };
  const uploadRange = async (first, last) => {
    for (let index = first; index <= last; index++) await upload(index);
  };
  const complete = () => call(api, `${path}/streams/${streamId}/complete`, { expected_chunk_count: count });
  return { upload, uploadRange, complete, tokenId, link: `${url}#k=${Buffer.from(key.bytes).toString("base64url")}` };
}
