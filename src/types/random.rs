//! Randomness from the operating system.

use std::cell::RefCell;

use data_encoding::BASE32_NOPAD;

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    #[expect(clippy::expect_used, reason = "AWS-LC aborts rather than return an error here")]
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has no source of randomness");
    bytes
}

/// The first draw takes 40 ms, which can pass while other work is done.
pub fn seed_ahead() {
    tokio::task::spawn_blocking(bytes::<1>);
}

/// `N` random bytes as lower-case letters and digits, which no shell or URL needs quoted.
pub fn text<const N: usize>() -> String {
    BASE32_NOPAD.encode(&bytes::<N>()).to_ascii_lowercase()
}

/// Like [`text`], for what is no secret. It draws ahead, since each draw costs a microsecond.
pub fn request_id() -> String {
    thread_local!(static DRAWN: RefCell<String> = const { RefCell::new(String::new()) });
    DRAWN.with_borrow_mut(|drawn| {
        if drawn.is_empty() {
            *drawn = text::<640>();
        }
        drawn.split_off(drawn.len() - 16)
    })
}

/// For people to read out and type: groups of four consonants, which spell no word and are not
/// mistaken for digits. Each group has 17 bits.
pub fn code(groups: usize) -> String {
    const LETTERS: &[u8] = b"BCDFGHJKLMNPQRSTVWXZ";
    // A byte is used only if it falls among the letters, so that none is likelier than another.
    let draws = std::iter::repeat_with(bytes::<32>).flatten();
    let mut letters = draws.filter_map(|byte| LETTERS.get(usize::from(byte % 32)).copied());
    let group = |_| letters.by_ref().take(4).map(char::from).collect::<String>();
    (0..groups).map(group).collect::<Vec<_>>().join("-")
}

/// A [`code`] as it is compared, however it was typed.
pub fn bare_code(typed: &str) -> String {
    typed.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_uppercase()).collect()
}
