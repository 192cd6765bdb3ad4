#!/usr/bin/env bash
# Runs dashboard.mjs on a release build, on SQLite and then on Postgres. It takes about 2 GiB of
# temporary space.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need sqlite3
cargo build --release --locked
work=$(mktemp -d)
chmod 755 "$work"
trap 'stop_postgres; rm -rf "$work"' EXIT
purser=${CARGO_TARGET_DIR:-target}/release/purser

echo "== SQLite"
node tests/bench/dashboard.mjs "$purser" "$work/sqlite"
echo "== Postgres"
start_postgres
PATH=$postgres_bin:$PATH node tests/bench/dashboard.mjs "$purser" "$work/on-postgres" "$postgres_url"
