// SQL that fills a store as two months of use might, in proportion to a number of accounts. The
// audit entries are tagged and chained with the store's own key, so the log verifies.
import { createHmac } from "node:crypto";
import { DERIVED_ROWS, SPAN, digestOf as digest, hash, idOf, now, postgres, rows } from "./store.mjs";

const ACTIONS = ["manifest.pull", "blob.pull", "manifest.pull", "registry.sign_in", "manifest.push", "session.sign_in"];

export const nameOf = (n) => `user${String(n).padStart(6, "0")}`;

function mac(key, purpose, ...fields) {
  const hmac = createHmac("sha256", key);
  for (const field of [purpose, ...fields].map((it) => Buffer.from(it))) {
    hmac.update(bigEndian(field.length)).update(field);
  }
  return hmac.digest();
}

function bigEndian(number) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64BE(BigInt(number));
  return bytes;
}

/** `head` is the chain's last entry so far: its `sequence`, which is also its ID, and its `link`. */
export function* population({ accounts, macKey, head }) {
  const account = (n) => idOf("acct", n);
  const expiry = (n) => (n % 5 ? now + SPAN : null);
  const tenth = accounts / 10;

  yield* rows("accounts", accounts, (n, created_at) => ({ id: account(n), username: nameOf(n), role: "user", state: "active", robot: 0, password_hash: "x", created_at }));
  yield* rows("namespaces", accounts, (n) => ({ name: nameOf(n), personal: 1, account_id: account(n), used: n < tenth ? 30_000_002 : 0 }));
  yield* rows("totp_factors", accounts, (n) => ({ account_id: account(n), seed: hash("seed"), last_step: 0 }));
  yield* rows("access_tokens", accounts, (n, created_at) => ({ id: idOf("tok", n), account_id: account(n), secret_hash: hash(`token ${n}`), label: "CI", scopes: "repository:*:pull,push", created_at, expires_at: expiry(n) }));
  yield* rows("crew", accounts / 2, (n, created_at) => ({ id: idOf("crew", n), subject: account(n), account_id: account(n), role: "member", permissions: "blob:read blob:write", created_at, expires_at: expiry(n) }));
  yield* rows("barred", accounts / 100, (n, created_at) => ({ id: idOf("bar", n), subject: account(accounts - 1 - n), account_id: account(accounts - 1 - n), created_at }));
  yield* rows("repositories", tenth, (n, created_at) => ({ id: idOf("repo", n), name: `${nameOf(n)}/app`, namespace: nameOf(n), visibility: n % 2 ? "private" : "hold", created_at }));
  yield* rows("repository_grants", tenth, (n, created_at) => ({ id: idOf("grant", n), repository: `${nameOf(n)}/app`, namespace: nameOf(n), subject: account(n + 1), account_id: account(n + 1), actions: "pull", created_at, expires_at: expiry(n) }));
  yield* rows("blobs", tenth, (n, created_at) => ({ digest: digest(n), size: 30_000_000, created_at }));
  yield* rows("repository_blobs", tenth, (n, linked_at) => ({ repository_id: idOf("repo", n), digest: digest(n), namespace: nameOf(n), linked_at }));
  yield* rows("manifests", tenth, (n, created_at) => ({ repository_id: idOf("repo", n), digest: digest(-n), media_type: "x", created_at, content: Buffer.from("{}") }));
  yield* rows("tags", tenth, (n, pushed_at) => ({ repository_id: idOf("repo", n), name: "latest", digest: digest(-n), pushed_at }));
  yield DERIVED_ROWS;
  yield* rows("incidents", tenth, (n, created_at) => ({ id: idOf("inc", n), owner_id: n % 10 ? account(n) : null, status: "closed", total_bytes: 5_000_000, created_at, updated_at: created_at }));
  yield* rows("jobs", accounts / 100, (n, created_at) => ({ id: idOf("job", n), kind: "send_mail", subject: idOf("mail", n), state: "dead", run_at: created_at, attempts: 10, created_at }));

  // A hundred accounts do all that is done, so that the same filter fills a page at either size.
  let { sequence, link } = head;
  yield* rows("audit_entries", accounts * 10, (n, at) => {
    const [who, isDenied] = [n % 100, n % 53 === 0];
    const entry = {
      id: ++sequence, at, action: ACTIONS[n % ACTIONS.length], actor_id: account(who), actor_name: nameOf(who), role: "user",
      credential_id: idOf("tok", who), resource_id: idOf("repo", who), grant_id: idOf("crew", who),
      outcome: isDenied ? "denied" : "allowed", reason: isDenied ? "no_push_right" : "crew_read", detail: null, count: 1,
    };
    const tag = mac(macKey, "audit entry", JSON.stringify(Object.values(entry)));
    link = mac(macKey, "audit link", link, bigEndian(sequence), tag);
    return { ...entry, tag, sequence, link };
  });
  if (postgres) yield `SELECT setval(pg_get_serial_sequence('audit_entries', 'id'), ${sequence});\n`;
  yield "UPDATE oversight SET counted_at = 0;\n";
}
