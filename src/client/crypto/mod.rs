//! The formats of `docs/safety/formats.md`: the chunk envelope, key files and backups, key
//! wrapping, and the verified list's MACs.

mod backup;
mod envelope;
mod list_key;
mod media_key;
mod wrapping;

use data_encoding::BASE64URL_NOPAD;

pub use self::backup::Backup;
pub use self::envelope::{Binding, OVERHEAD};
pub use self::list_key::ListKey;
pub use self::media_key::MediaKey;
pub use self::wrapping::PrivateKey;
use crate::types::from_base64 as decode;
pub use crate::types::{RecipientKey as PublicKey, WRAPPING_ALGORITHM};

fn encode(bytes: &[u8]) -> String {
    BASE64URL_NOPAD.encode(bytes)
}

#[cfg(test)]
mod tests;
