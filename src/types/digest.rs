//! Content digests (`sha256:…`, `sha512:…`) and an incremental hasher that computes them.

use std::str::FromStr;

use aws_lc_rs::digest;
use data_encoding::HEXLOWER;

use super::{Invalid, string_type, text_enum};

text_enum! {
    Algorithm {
        Sha256 = "sha256",
        Sha512 = "sha512",
    }
}

impl Algorithm {
    fn implementation(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha256 => &digest::SHA256,
            Self::Sha512 => &digest::SHA512,
        }
    }
}

string_type! {
    /// A content digest: `sha256:` or `sha512:`, followed by the hash in lower-case hex.
    Digest
}

impl Digest {
    pub fn of(algorithm: Algorithm, content: &[u8]) -> Self {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(content);
        hasher.finish()
    }

    pub fn algorithm(&self) -> Algorithm {
        if self.starts_with("sha512:") { Algorithm::Sha512 } else { Algorithm::Sha256 }
    }

    pub fn hex(&self) -> &str {
        self.split_once(':').map_or("", |(_, hex)| hex)
    }
}

impl FromStr for Digest {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let valid = text.split_once(':').is_some_and(|(name, hex)| {
            Algorithm::ALL.iter().any(|algorithm| {
                algorithm.name() == name && hex.len() == 2 * algorithm.implementation().output_len()
            }) && hex.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
        });
        valid.then(|| Self(text.into())).ok_or_else(|| {
            Invalid::new("a digest is sha256: and 64 lower-case hex digits, or sha512: and 128")
        })
    }
}

#[derive(Clone)]
pub struct Hasher {
    algorithm: Algorithm,
    context: digest::Context,
    length: u64,
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        Self { algorithm, context: digest::Context::new(algorithm.implementation()), length: 0 }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Returns the number of bytes hashed so far.
    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.context.update(bytes);
        self.length += bytes.len() as u64;
    }

    pub fn finish(self) -> Digest {
        let hex = HEXLOWER.encode(self.context.finish().as_ref());
        Digest(format!("{}:{hex}", self.algorithm).into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn matches_the_fips_180_example() {
        assert_eq!(
            &*Digest::of(Algorithm::Sha256, b"abc"),
            "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
        );
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn only_whole_lower_case_digests_parse(
            text in "(sha256|sha512|SHA256|md5):([0-9a-f]{63}|[0-9a-f]{127})[0aA/.]{0,2}"
        ) {
            let grammar = "^(sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$";
            let expected = regex_lite::Regex::new(grammar).unwrap().is_match(&text);
            prop_assert_eq!(text.parse::<Digest>().is_ok(), expected);
        }
    }
}
