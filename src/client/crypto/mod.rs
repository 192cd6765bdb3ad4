//! The formats of `docs/formats.md`: the chunk envelope, the key file, and key wrapping.

mod envelope;
mod media_key;
mod wrapping;

use data_encoding::BASE64URL_NOPAD;

pub use self::envelope::{Binding, OVERHEAD};
pub use self::media_key::MediaKey;
pub use self::wrapping::{PrivateKey, PublicKey, WRAPPING_ALGORITHM};

fn encode(bytes: &[u8]) -> String {
    BASE64URL_NOPAD.encode(bytes)
}

/// Takes either base 64 alphabet, padded or not.
fn decode(text: &str) -> Option<Vec<u8>> {
    let text = text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    BASE64URL_NOPAD.decode(text.as_bytes()).ok()
}

#[cfg(test)]
mod tests;
