//! The parsers under libFuzzer. `tests/fuzz.sh` builds it with coverage, and runs it.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| purser::testing::parse_everything(input));
