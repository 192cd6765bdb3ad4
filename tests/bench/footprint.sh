#!/usr/bin/env bash
# Compares a release build's start-up time and memory with Debian's docker-registry, in one run.
# Memory is measured as RssAnon, so the kernel's file cache does not count.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need curl
cargo build --release --locked
purser=$(realpath "${CARGO_TARGET_DIR:-target}/release/purser")
peer=$(unpack docker-registry)/usr/bin/docker-registry
port=${PORT:-25080}
url=http://127.0.0.1:$port
work=$(mktemp -d)
server=''
trap 'stop; rm -rf "$work"' EXIT

cat >"$work/peer.yml" <<EOF
version: 0.1
storage: {filesystem: {rootdirectory: $work/data}}
http: {addr: "127.0.0.1:$port"}
EOF

answers() {
  exec 3<>"/dev/tcp/127.0.0.1/$port" && printf 'GET /v2/ HTTP/1.0\r\n\r\n' >&3 && read -r -u 3
}

# Sets `ready` to the milliseconds from launch to the first HTTP response.
start() {
  local began=${EPOCHREALTIME/[.,]/}
  case $1 in
    purser) "$purser" serve --init --data-dir "$work/data" --listen "127.0.0.1:$port" --admin-listen 127.0.0.1:0 &> "$work/log" & ;;
    peer) "$peer" serve "$work/peer.yml" &> "$work/log" & ;;
  esac
  server=$!
  until (answers) 2>/dev/null; do
    kill -0 "$server" || { cat "$work/log" >&2; exit 1; }
    sleep 0.001
  done
  ready=$(((${EPOCHREALTIME/[.,]/} - began) / 1000))
}

stop() {
  [ -z "$server" ] || { kill "$server" && wait "$server"; } || true
  server=''
}

memory_kib() {
  awk '/^RssAnon/ { print $2 }' "/proc/$server/status"
}

# Uploads the layer as Docker does (POST, one streamed PATCH, an empty PUT), then downloads it.
round_trip() {
  local curl=(curl -fsS) secret upload
  if [ "$1" = purser ]; then
    secret=$(awk '/Token:/ { print $2 }' "$work/data/first-login.txt")
    secret=$(curl -fsS -u "admin:$secret" "$url/auth/token?scope=repository:app:pull,push" | cut -d'"' -f4)
    curl+=(-H "Authorization: Bearer $secret")
  fi
  upload=$("${curl[@]}" -X POST -w '%header{location}' "$url/v2/app/blobs/uploads/")
  upload=$("${curl[@]}" -X PATCH -T - -w '%header{location}' "$url${upload#"$url"}" <"$work/layer")
  "${curl[@]}" -X PUT --url-query "+digest=$digest" "$url${upload#"$url"}"
  "${curl[@]}" "$url/v2/app/blobs/$digest" | cmp - "$work/layer"
}

note() {
  echo "$3" >>"$work/$1.$2"
}

for _ in $(seq 11); do
  for name in purser peer; do
    rm -rf "$work/data"
    start "$name" && note first "$name" "$ready" && stop
    start "$name" && note restart "$name" "$ready"
    sleep 0.5
    note idle "$name" "$(memory_kib)" && stop
  done
done

head -c 2G /dev/urandom >"$work/layer"
digest=sha256:$(sha256sum <"$work/layer" | cut -d' ' -f1)
for name in purser peer; do
  rm -rf "$work/data"
  start "$name"
  round_trip "$name" &
  client=$! peak=0
  while kill -0 "$client" 2>/dev/null; do
    now=$(memory_kib)
    peak=$((now > peak ? now : peak))
    sleep 0.02
  done
  wait "$client"
  note peak "$name" "$peak" && stop
done

median() {
  sort -n "$work/$1" | awk '{ all[NR] = $1 } END { print all[int((NR + 1) / 2)] }'
}

row() {
  awk -v title="$1" -v a="$(median "$2.purser")" -v b="$(median "$2.peer")" -v unit="$3" \
    'BEGIN { printf "%-36s %8.1f %8.1f %6.2f\n", title, a / unit, b / unit, a / b }'
}

"$peer" --version
printf '%-36s %8s %8s %6s\n' '' purser peer ratio
row 'Ready on a first start (ms)' first 1
row 'Ready on a restart (ms)' restart 1
row 'Memory when idle (MiB)' idle 1024
row 'Peak memory, 2 GiB layer (MiB)' peak 1024
