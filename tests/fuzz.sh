#!/usr/bin/env bash
# Fuzzes the parsers of names, ranges, scopes and the envelope, for this many seconds. It needs a C++ compiler.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(realpath -m "${CARGO_TARGET_DIR:-target}/fuzz")
mkdir -p "$work/corpus"
# Only this crate is instrumented, so its dependencies are not built again, and stable Rust will do.
cat >"$work/rustc" <<'END'
#!/usr/bin/env bash
case "$*" in
*"--crate-name purser "* | *"--crate-name fuzz "*) exec "$@" -Cpasses=sancov-module \
  -Cllvm-args=-sanitizer-coverage-{level=4,inline-8bit-counters,pc-table,trace-compares} ;;
*) exec "$@" ;;
esac
END
chmod +x "$work/rustc"
RUSTC_WORKSPACE_WRAPPER=$work/rustc cargo run --locked --features libfuzzer-sys --example fuzz -- \
  -max_total_time="${1:-300}" -max_len=600 -timeout=5 -dict=tests/fuzz/words.txt -artifact_prefix="$work/" "$work/corpus"
