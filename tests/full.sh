#!/usr/bin/env bash
# Runs the tests that need other programs, and then the tests of storage on Postgres and S3.
# It installs what is missing from Debian, conda-forge, npm, PyPI and Cargo, starts it on loopback, and
# stops what it started.
# Arguments go to the test binaries, so `tests/full.sh docker` runs only the tests of that name.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

work=$(mktemp -d)
chmod 755 "$work"
daemons=()

stop_everything() {
  stop_postgres
  for daemon in "${daemons[@]}"; do
    as_root kill "$daemon" 2>/dev/null || true
    wait "$daemon" || true
  done
  as_root rm -rf --one-file-system "$work"
}
trap stop_everything EXIT

# Starts a Docker daemon with its own socket, data and containerd. It does not change the machine's network.
start_docker() {
  local root
  root=$(unpack docker.io containerd runc)
  local path=$root/usr/sbin:$root/usr/bin:$PATH
  command -v docker >/dev/null || PATH=$PATH:$root/usr/bin

  printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n[grpc]\nuid = %s\n' \
    "$(id -u)" >"$work/containerd.toml"
  start_daemon containerd "$path" --config "$work/containerd.toml" \
    --address "$work/containerd.sock" --root "$work/containerd" --state "$work/containerd-state"
  wait_for "$work/containerd.log" test -S "$work/containerd.sock"
  export TEST_CTR=$root/usr/bin/ctr TEST_CONTAINERD=$work/containerd.sock

  printf '{"deprecated-key-path": "%s"}\n' "$work/key.json" >"$work/daemon.json"
  export TEST_DOCKER_HOST=unix://$work/docker.sock
  start_daemon dockerd "$path" --config-file "$work/daemon.json" --host "$TEST_DOCKER_HOST" \
    --group "$(id -g)" --containerd "$work/containerd.sock" --pidfile "$work/docker.pid" \
    --data-root "$work/docker" --exec-root "$work/docker-state" --storage-driver vfs \
    --iptables=false --bridge=none --ip-forward=false --ip-masq=false --experimental
  wait_for "$work/dockerd.log" docker --host "$TEST_DOCKER_HOST" version
}

# Daemons are stopped in the reverse of the order that they were started.
start_daemon() {
  local name=$1 path=$2 sudo=()
  shift 2
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  "${sudo[@]}" env PATH="$path" "$name" "$@" >"$work/$name.log" 2>&1 &
  daemons=("$!" "${daemons[@]}")
}

install_programs() {
  local program
  for program in skopeo podman umoci sox ffmpeg unzip curl jq chromium firefox-esr; do
    need "$program"
  done
  need ip iproute2
  need WebKitWebDriver webkit2gtk-driver
  need Xvfb xvfb
  need_library gstreamer1.0-plugins-good gstreamer1.0-plugins-bad gstreamer1.0-libav
  need_web_tools
  need_atproto_tools
  need_python_tools
  TEST_DISTRIBUTION=$(unpack docker-registry)/usr/bin/docker-registry
  TEST_NGINX=$(unpack nginx)/usr/sbin/nginx
  TEST_CADDY=$(unpack caddy)/usr/bin/caddy
  TEST_PGBOUNCER=$(unpack pgbouncer)/usr/sbin/pgbouncer
  TEST_PROMTOOL=$(unpack prometheus)/usr/bin/promtool
  TEST_CONDA=$(from_conda_forge crane cosign kubernetes-helm oras syft)
  TEST_FORMAT_9=$(released_binary 99b9d184a6737fffc9b68bc524a67846bbf94ae9)
  export TEST_FORMAT_9 TEST_DISTRIBUTION TEST_NGINX TEST_CADDY TEST_PGBOUNCER TEST_PROMTOOL TEST_CONDA
  need_library libevent-2.1-7 libc-ares2
  start_docker
  # Each test has its own short-lived database, and every new connection pays for mapping the shared buffers.
  start_postgres -c autovacuum=off -c shared_buffers=32MB -c wal_level=minimal -c max_wal_senders=0
  start_s3
}

# Most of the ignored tests check a client, a proxy or a browser, and would only repeat themselves on a
# second back end. The tests below also exercise storage, so they run on Postgres and S3 as well.
on_both_back_ends=(
  atproto::reference_pds::its_library_verifies
  atproto::reference_pds::two_servers_renewing
  operations::backups::
  operations::crashes::
  registry::footprint::
  registry::real_clients::moving_from_distribution
  registry::real_clients::skopeo
  safety::escalation_delivery::
)

# This test starts a server for each form. Other tests run the same SQL statements on Postgres.
only_on_sqlite=route_walk::forms::every_form_works

integration_tests() {
  cargo test --locked --test it -- "$@"
}

on_postgres_and_s3() {
  local name skipped=(--skip "$only_on_sqlite")
  while read -r name; do
    grep -qFf <(printf '%s\n' cluster:: "${on_both_back_ends[@]}") <<<"$name" || skipped+=(--skip "$name")
  done < <(integration_tests --ignored --list | sed -n 's/: test$//p')
  TEST_POSTGRES_URL=$postgres_url TEST_S3_URL=$s3_url integration_tests --include-ignored "${skipped[@]}" "$@"
}

# Schemathesis invents host names, so it runs in a network namespace that has only loopback.
schemathesis_on_postgres() {
  TEST_POSTGRES_URL="$postgres_url?host=$work/sockets" unshare --map-root-user --net \
    sh -ec 'ip link set lo up; cargo test --locked --test it -- --ignored --show-output schemathesis::'
}

phase "Install and start other programs" install_programs
if [ -n "${ATPROTO_FIXTURES:-}" ]; then
  phase "ATProto's test vectors" cargo test --locked --lib -- --ignored "$@"
fi
phase "Tests with other programs, on SQLite and a disk" \
  integration_tests --ignored --skip cluster:: --skip schemathesis:: "$@"
phase "Tests on Postgres and S3" on_postgres_and_s3 "$@"
if [ $# = 0 ] || [ "$1" = schemathesis ]; then
  phase "Schemathesis, on Postgres" schemathesis_on_postgres
fi
