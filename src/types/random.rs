//! Randomness from the operating system.

use data_encoding::BASE32_NOPAD;

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    #[expect(clippy::expect_used, reason = "AWS-LC aborts rather than return an error here")]
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has no source of randomness");
    bytes
}

/// `N` random bytes as lower-case letters and digits, which no shell or URL needs quoted.
pub fn text<const N: usize>() -> String {
    BASE32_NOPAD.encode(&bytes::<N>()).to_ascii_lowercase()
}
