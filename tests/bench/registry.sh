#!/usr/bin/env bash
# Compares a release build with Debian's docker-registry and nginx, on loopback. Takes about five
# minutes and needs 6 GiB of temporary space.
#
#   BASELINE       another Purser binary to compare with, instead of the other two servers
#   BY_HANDLE      if set, enables ATProto and makes the client crew through a handle pattern
#   PEER_REGISTRY  another registry to compare with; must accept distribution's `serve CONFIG`
#   PURSER         a Purser binary to use instead of building one
#   ROUNDS         how many times each workload is run on each server (default 9)
#
# Arguments select the workloads: manifest, pull, push, images.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need curl
need sqlite3
need wrk
[ -n "${PURSER:-}" ] || cargo build --release --locked
work=$(mktemp -d)
chmod 755 "$work"
trap 'rm -rf "$work"' EXIT

PURSER=${PURSER:-${CARGO_TARGET_DIR:-target}/release/purser} \
  PEER_REGISTRY=${PEER_REGISTRY:-$(unpack docker-registry)/usr/bin/docker-registry} \
  NGINX=$(unpack nginx)/usr/sbin/nginx \
  node tests/bench/registry.mjs "$work" "$@"
