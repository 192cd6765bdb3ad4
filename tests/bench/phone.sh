#!/usr/bin/env bash
# Runs phone.mjs on a release build and Postgres. Takes about ten minutes.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need chromium
need ffmpeg
need_web_tools
cargo build --release --locked
work=$(mktemp -d)
chmod 755 "$work"
trap 'stop_postgres; rm -rf "$work"' EXIT
start_postgres
node tests/bench/phone.mjs <<EOF
{"purser": "$(realpath "${CARGO_TARGET_DIR:-target}/release/purser")", "folder": "$work", "keepsNothing": true, "environment": {
  "PURSER_DATA_DIR": "$work/data", "PURSER_DATABASE_URL": "$postgres_url", "PURSER_SECOND_FACTOR__REQUIRED_FOR": "[]",
  "PURSER_LISTEN": "127.0.0.1:0", "PURSER_ADMIN_LISTEN": "127.0.0.1:0"}}
EOF
