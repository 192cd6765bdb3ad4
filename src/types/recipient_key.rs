//! A recipient's HPKE public key, used to wrap (encrypt) media keys for that recipient.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use hpke::kem::DhP256HkdfSha256 as P256;
use hpke::{Deserializable, Kem, Serializable};

use super::{Invalid, text_type};

pub const WRAPPING_ALGORITHM: &str = "hpke-p256-sha256-aes256gcm";

#[derive(Clone, Debug, PartialEq)]
pub struct RecipientKey(pub <P256 as Kem>::PublicKey);

/// Decodes standard or URL-safe base64, with or without padding.
pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    let text = text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    BASE64URL_NOPAD.decode(text.as_bytes()).ok()
}

impl RecipientKey {
    /// Returns 100 bits of the key's SHA-256 hash, grouped so that they can be read out by phone.
    pub fn fingerprint(&self) -> String {
        let text: Vec<_> =
            BASE32_NOPAD.encode(digest(&SHA256, &self.0.to_bytes()).as_ref()).chars().collect();
        text.chunks(4).take(5).map(String::from_iter).collect::<Vec<_>>().join("-")
    }

    /// Whether `typed` is this key's fingerprint, ignoring case and punctuation. Base32 has no 0, 1
    /// or 8, so these digits are read as the similar letters O, I and B.
    pub fn has_fingerprint(&self, typed: &str) -> bool {
        let bare = |text: &str| -> String {
            let text =
                text.to_ascii_uppercase().replace('0', "O").replace('1', "I").replace('8', "B");
            text.chars().filter(char::is_ascii_alphanumeric).collect()
        };
        bare(typed) == bare(&self.fingerprint())
    }
}

impl FromStr for RecipientKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let key = from_base64(text).and_then(|bytes| Deserializable::from_bytes(&bytes).ok());
        key.map(Self).ok_or_else(|| Invalid::new("it is not a P-256 public key"))
    }
}

impl fmt::Display for RecipientKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64URL_NOPAD.encode(&self.0.to_bytes()))
    }
}

text_type!(RecipientKey);
