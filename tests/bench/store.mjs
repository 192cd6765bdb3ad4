// A new store with an admin, and ways to fill it with SQL behind the server's back.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { pipeline } from "node:stream/promises";

/** Without a Postgres URL, it is SQLite. */
export const [purser, work, postgres] = process.argv.slice(2);
export const PASSWORD = "a password for the benchmark";
export const SPAN = 60 * 24 * 3600 * 1000;
export const now = Date.now();

export const hash = (text) => createHash("sha256").update(text).digest();
export const idOf = (prefix, n) => `${prefix}_${hash(prefix + n).toString("hex").slice(0, 24)}`;
export const digestOf = (n) => `sha256:${hash(`${n}`).toString("hex")}`;

export function newStore(name, settings = {}) {
  const data = `${work}/${name}`;
  const url = postgres ? postgres.replace(/\w+$/, name) : "";
  if (postgres) execFileSync("psql", [postgres, "-qc", `CREATE DATABASE ${name}`]);
  const shell = postgres ? ["psql", [url, "-qAt", "-v", "ON_ERROR_STOP=1"]] : ["sqlite3", ["-bail", "-cmd", ".timeout 15000", "-cmd", "PRAGMA cache_size = -1000000", `${data}/purser.db`]];
  const env = { PURSER_DATA_DIR: data, PURSER_DATABASE_URL: url, PURSER_LISTEN: "127.0.0.1:0", PURSER_ADMIN_LISTEN: "127.0.0.1:0", ...settings };
  const host = (...words) => execFileSync(purser, words, { env, input: PASSWORD, encoding: "utf8", stdio: "pipe" }).trim();
  host("account", "add", "admin", "--role", "admin");

  async function fill(statements) {
    const filler = spawn(...shell, { stdio: ["pipe", "ignore", "inherit"] });
    await pipeline(function* () {
      yield "BEGIN;\n";
      yield* statements;
      // With what autovacuum would have done long before a real store grew this large.
      yield postgres ? "COMMIT; VACUUM ANALYZE;\n" : "COMMIT;\n";
    }, filler.stdin);
    assert.deepEqual(await once(filler, "exit"), [0, null]);
  }
  return { data, env, host, fill, ask: (sql) => execFileSync(...shell, { input: sql, encoding: "utf8" }).trim() };
}

function literal(value) {
  if (Buffer.isBuffer(value)) return postgres ? `'\\x${value.toString("hex")}'` : `x'${value.toString("hex")}'`;
  return typeof value === "string" ? `'${value}'` : String(value);
}

/** `row` is given a number, and a time that runs through the last two months. */
export function* rows(table, count, row) {
  for (let first = 0; first < count; first += 500) {
    const batch = Array.from({ length: Math.min(500, count - first) }, (_, k) => row(first + k, now - SPAN + Math.floor(((first + k) / count) * SPAN)));
    const values = batch.map((it) => `(${Object.values(it).map(literal)})`);
    const override = postgres && table === "audit_entries" ? "OVERRIDING SYSTEM VALUE" : "";
    yield `INSERT INTO ${table} (${Object.keys(batch[0])}) ${override} VALUES ${values};\n`;
  }
}

/** What the server derives as it stores repositories and their content. */
export const DERIVED_ROWS = `
  INSERT INTO repository_totals (repository_id, name, tags, bytes, pulls, pushed_at)
  SELECT id, name, (SELECT count(*) FROM tags WHERE repository_id = r.id),
    (SELECT coalesce(sum(size), 0) FROM repository_blobs JOIN blobs USING (digest) WHERE repository_id = r.id), created_at % 997, created_at
  FROM repositories r;
  WITH RECURSIVE offsets (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM offsets WHERE n < 40)
  INSERT INTO name_suffixes (suffix, name) SELECT DISTINCT substr(name, n, 32), name FROM repositories CROSS JOIN offsets WHERE n <= length(name);
`;
