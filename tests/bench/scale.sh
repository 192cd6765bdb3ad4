#!/usr/bin/env bash
# Measures whether a page gets slower when the database is ten times larger. Arguments select the
# benchmarks: `lists` (the catalog and tags), `images`, `dashboard` and `teams`. Each runs a release build on
# SQLite and then on Postgres. Takes about twenty minutes and needs 3 GiB of temporary space.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need sqlite3
need wrk
cargo build --release --locked
work=$(mktemp -d)
chmod 755 "$work"
trap 'stop_postgres; rm -rf "$work"' EXIT
purser=${CARGO_TARGET_DIR:-target}/release/purser
start_postgres

[ $# -gt 0 ] || set -- lists images dashboard teams
status=0
for benchmark; do
  echo "== $benchmark, on SQLite"
  node "tests/bench/$benchmark.mjs" "$purser" "$work/sqlite" || status=1
  echo "== $benchmark, on Postgres"
  PATH=$postgres_bin:$PATH node "tests/bench/$benchmark.mjs" "$purser" "$work/on-postgres" "$postgres_url" || status=1
done
exit "$status"
