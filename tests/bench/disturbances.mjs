// The bulk work of the isolation benchmark. Each disturbance prepares its data, and returns the function
// that is measured. They run in this order on one store, which grows as they do.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { digestOf, idOf, rows, work } from "./store.mjs";

const MANIFEST = "application/vnd.oci.image.manifest.v1+json";
const MIB = 2 ** 20;
const times = (count, action) => Promise.all(Array.from({ length: count }, (_, n) => action(n)));
const sha256 = (bytes) => `sha256:${createHash("sha256").update(bytes).digest("hex")}`;
const descriptor = (bytes) => ({ mediaType: "application/octet-stream", digest: sha256(bytes), size: bytes.length });
const manifest = (layers, annotations) => Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType: MANIFEST, config: descriptor("{}"), layers, annotations }));

/** A registry client for one repository, which has the config blob. */
async function repository(scene, name, secret) {
  const call = await scene.registry(name, secret);
  const blob = (bytes) => call("POST", `/v2/${name}/blobs/uploads/?digest=${sha256(bytes)}`, Buffer.from(bytes));
  const put = (tag, content) => call("PUT", `/v2/${name}/manifests/${tag}`, content);
  await blob("{}");
  await put("first", manifest([]));
  return { blob, put, id: scene.store.ask(`SELECT id FROM repositories WHERE name = '${name}';`) };
}

function* linkedBlobs(repository_id, first, count) {
  yield* rows("blobs", count, (n, created_at) => ({ digest: digestOf(first + n), size: 0, created_at }));
  yield* rows("repository_blobs", count, (n, linked_at) => ({ repository_id, digest: digestOf(first + n), namespace: "member", linked_at }));
}

function* images(repository_id, count) {
  const [digest, layer] = [(n) => digestOf(`image ${n}`), (n) => digestOf(100_000 + (n % 5000))];
  yield* linkedBlobs(repository_id, 100_000, 5000);
  yield* rows("manifests", count, (n, created_at) => ({ repository_id, digest: digest(n), media_type: MANIFEST, created_at, content: manifest([], { n: `${n}` }) }));
  for (const offset of [0, 1, 2]) yield* rows("manifest_references", count, (n) => ({ repository_id, digest: digest(n), needs: layer(n + offset) }));
  yield* rows("tags", count, (n, pushed_at) => ({ repository_id, name: idOf("v", n), digest: digest(n), pushed_at }));
}

function layoutOf(count) {
  const folder = `${work}/layout`;
  mkdirSync(`${folder}/blobs/sha256`, { recursive: true });
  const save = (bytes) => (writeFileSync(`${folder}/blobs/${sha256(bytes).replace(":", "/")}`, bytes), descriptor(bytes));
  save("{}");
  const image = (n) => ({ ...save(manifest([save(randomBytes(4096))])), mediaType: MANIFEST, annotations: { "org.opencontainers.image.ref.name": `v${n}` } });
  writeFileSync(`${folder}/index.json`, JSON.stringify({ schemaVersion: 2, manifests: Array.from({ length: count }, (_, n) => image(n)) }));
  writeFileSync(`${folder}/oci-layout`, JSON.stringify({ imageLayoutVersion: "1.0.0" }));
  return folder;
}

async function until(isDone) {
  while (!(await isDone())) await sleep(250);
}

export const disturbances = [
  { name: "Nothing", prepare: () => () => sleep(5000) },
  {
    name: "32 manifests of 10,000 descriptors",
    async prepare(scene) {
      const { id, put } = await repository(scene, "member/wide");
      await scene.store.fill(linkedBlobs(id, 0, 9999));
      const layers = Array.from({ length: 9999 }, (_, n) => ({ ...descriptor(""), digest: digestOf(n) }));
      return () => times(32, (n) => put(`v${n}`, manifest(layers, { n: `${n}` })));
    },
  },
  {
    name: "66 manifests of 4 MiB",
    async prepare(scene) {
      const { put } = await repository(scene, "member/large");
      return () => times(66, (n) => put(`v${n}`, manifest([], { padding: `${n}`.padEnd(4 * MIB - 300) })));
    },
  },
  {
    name: "A silent bucket, for 24 s of 32 pushers",
    needsOwn: "bucket",
    excused: "chunk",
    async prepare(scene) {
      const { blob } = await repository(scene, "member/app");
      let isPushing = true;
      const push = async () => {
        while (isPushing) await blob(randomBytes(16 * 1024)).catch((error) => assert.match(error.message, /^503/));
      };
      const outage = () => sleep(2000).then(() => scene.relay.silence(24_000)).then(() => (isPushing = false));
      return () => Promise.all([times(32, push), outage()]);
    },
  },
  {
    name: "50,000 tags, listed after each push",
    async prepare(scene) {
      const { id, put } = await repository(scene, "member/many");
      await scene.store.fill(images(id, 50_000));
      return async () => {
        for (let n = 0; n < 10; n++) {
          await put(`new${n}`, manifest([], { n: `new ${n}` }));
          await scene.member("GET", `/v1/repositories/${id}/tags`);
        }
      };
    },
  },
  {
    name: "Incidents deleted during fsck",
    prepare: (scene) => async () => {
      let isChecking = true;
      // Some rows above have no files, so the command reports problems.
      const checking = scene.host("fsck").catch((error) => assert.match(error.stderr, /problems found/)).finally(() => (isChecking = false));
      while (isChecking) {
        const { incident_id } = await scene.member("POST", "/v1/incidents", {});
        await scene.member("POST", `/v1/incidents/${incident_id}/deletion`, { allow_open: true });
        await sleep(1000);
      }
      await checking;
    },
  },
  {
    name: "A repository of 50,000 images deleted",
    async prepare(scene) {
      const { id } = await repository(scene, "member/many");
      const exists = (table, column) => scene.store.ask(`SELECT 1 FROM ${table} WHERE ${column} = '${id}' LIMIT 1 OFFSET ${table === "tags" ? 1 : 0};`) !== "";
      if (!exists("tags", "repository_id")) await scene.store.fill(images(id, 50_000));
      return () => scene.member("DELETE", `/v1/repositories/${id}`).then(() => until(() => !exists("repositories", "id")));
    },
  },
  { name: "purser gc", prepare: (scene) => () => scene.host("gc", "--grace", "0") },
  {
    name: "purser import of 1,000 images",
    prepare(scene) {
      const layout = layoutOf(1000);
      return () => scene.host("import", layout, "--into", "member/imported");
    },
  },
  {
    name: "Pushes fill the disk",
    needsOwn: "disk",
    async prepare(scene) {
      const { blob } = await repository(scene, "member/app");
      // With a bucket, only uploads in progress are on the disk, so the layers grow until one is refused.
      const bytes = randomBytes(256 * MIB);
      const fill = async (pusher) => {
        for (let size = MIB; size <= bytes.length; size *= 2) await blob(bytes.subarray(pusher, size));
      };
      return () => times(4, (pusher) => assert.rejects(fill(pusher), /disk is full/));
    },
  },
  {
    name: "5,000 incidents with notes, 1 MB quota",
    settings: { PURSER_EVIDENCE__ACCOUNT_QUOTA: "1MB" },
    needsOwn: "store",
    prepare: (scene) => async () => {
      const open = () => scene.member("POST", "/v1/incidents", { notes: "x".repeat(60_000) }).catch((error) => assert.match(error.message, /quota_exceeded/));
      await times(20, async () => {
        for (let n = 0; n < 250; n++) await open();
      });
    },
  },
  {
    name: "10,000 of one account's timers are due",
    needsOwn: "store",
    async prepare({ member, store }) {
      await times(10, async () => {
        for (let n = 0; n < 1000; n++) {
          const { incident_id } = await member("POST", "/v1/incidents", {});
          await member("PUT", `/v1/incidents/${incident_id}/escalation`, { trigger: "missed_checkin", interval_seconds: 3600, grace_seconds: 60 });
        }
      });
      const running = "interval_seconds = 3600 AND next_step_at IS NOT NULL";
      return async () => {
        store.ask(`UPDATE escalations SET started_at = 0, next_step_at = 0 WHERE ${running};`);
        while (store.ask(`SELECT count(*) FROM escalations WHERE ${running};`) !== "0") await sleep(500);
      };
    },
  },
  ...["token", "password"].map((secret) => ({
    name: `500 nodes pull with one ${secret}`,
    async prepare(scene) {
      const [{ blob, put }, layer] = [await repository(scene, "member/pulled"), randomBytes(MIB)];
      await blob(layer);
      await put("latest", manifest([descriptor(layer)]));
      return () =>
        times(500, async () => {
          const call = await scene.registry("member/pulled", secret);
          for (const path of ["manifests/latest", `blobs/${sha256("{}")}`, `blobs/${sha256(layer)}`]) await call("GET", `/v2/member/pulled/${path}`);
        });
    },
  })),
  {
    name: "200 jobs push as one account",
    prepare(scene) {
      // The layers are made in advance, so that the jobs really start at once.
      const bytes = randomBytes(5 * MIB);
      const jobs = Array.from({ length: 200 }, (_, n) => [Buffer.from("{}"), bytes.subarray(n, 4 * MIB), bytes.subarray(4 * MIB + n)].map((body) => ({ body, layer: descriptor(body) })));
      return () =>
        times(jobs.length, async (n) => {
          const call = await scene.registry("member/built");
          await Promise.all(jobs[n].map(({ body, layer }) => call("POST", `/v2/member/built/blobs/uploads/?digest=${layer.digest}`, body)));
          await call("PUT", `/v2/member/built/manifests/v${n}`, manifest(jobs[n].slice(1).map(({ layer }) => layer)));
        });
    },
  },
];
