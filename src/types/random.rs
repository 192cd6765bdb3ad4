//! Generates cryptographically secure random bytes, strings and codes.

use std::cell::RefCell;

use data_encoding::BASE32_NOPAD;

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    #[expect(clippy::expect_used, reason = "AWS-LC aborts rather than return an error here")]
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has no source of randomness");
    bytes
}

/// Initializes the random number generator in the background, because its first use takes 40 ms.
pub fn seed_ahead() {
    tokio::task::spawn_blocking(bytes::<1>);
}

/// Returns `N` random bytes as lower-case base32, which needs no quoting in a shell or URL.
pub fn text<const N: usize>() -> String {
    BASE32_NOPAD.encode(&bytes::<N>()).to_ascii_lowercase()
}

/// Returns a random 16-character request ID, which must not be used as a secret. IDs come from a
/// per-thread buffer, because each call to the generator costs a microsecond.
pub fn request_id() -> String {
    thread_local!(static BUFFER: RefCell<String> = const { RefCell::new(String::new()) });
    BUFFER.with_borrow_mut(|buffer| {
        if buffer.is_empty() {
            *buffer = text::<640>();
        }
        buffer.split_off(buffer.len() - 16)
    })
}

/// Returns a code for people to read aloud and type. It has `groups` groups of four consonants,
/// which cannot spell words or be mistaken for digits. Each group has 17 bits of entropy.
pub fn code(groups: usize) -> String {
    const LETTERS: &[u8] = b"BCDFGHJKLMNPQRSTVWXZ";
    // Rejection sampling: skip values past the end of the alphabet, so that every letter is equally
    // likely.
    let draws = std::iter::repeat_with(bytes::<32>).flatten();
    let mut letters = draws.filter_map(|byte| LETTERS.get(usize::from(byte % 32)).copied());
    let group = |_| letters.by_ref().take(4).map(char::from).collect::<String>();
    (0..groups).map(group).collect::<Vec<_>>().join("-")
}

/// Normalizes a typed [`code`] for comparison: keeps only letters and digits, in upper case.
pub fn bare_code(typed: &str) -> String {
    typed.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_uppercase()).collect()
}
