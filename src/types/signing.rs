//! The public keys whose signatures a repository trusts.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Algorithm, Digest, Invalid, sql_as, string_type, text_type};

const MAX_KEYS: usize = 20;
const MAX_PEM_LENGTH: usize = 4096;
const BEGIN: &str = "-----BEGIN PUBLIC KEY-----";
const END: &str = "-----END PUBLIC KEY-----";

/// Each algorithm, with cosign's name for its hash. Cosign uses Ed25519 keys only in a prehashed form, which
/// `cosign verify --key` does not accept.
const ALGORITHMS: [(&dyn VerificationAlgorithm, &str); 6] = [
    (&signature::ECDSA_P256_SHA256_ASN1, "sha256"),
    (&signature::ECDSA_P384_SHA256_ASN1, "sha256"),
    (&signature::ECDSA_P384_SHA384_ASN1, "sha384"),
    (&signature::ECDSA_P521_SHA256_ASN1, "sha256"),
    (&signature::ECDSA_P521_SHA512_ASN1, "sha512"),
    (&signature::RSA_PKCS1_2048_8192_SHA256, "sha256"),
];

/// A `SubjectPublicKeyInfo` in DER. As text, it is PEM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(Vec<u8>);

impl PublicKey {
    /// Returns the name of the signature's hash, or `None` if this key did not sign the message.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> Option<&'static str> {
        self.parsed()
            .find(|(key, _)| key.verify_sig(message, signature).is_ok())
            .map(|(_, hash)| hash)
    }

    /// The first 16 hex digits of the key's SHA-256 hash.
    pub fn fingerprint(&self) -> String {
        Digest::of(Algorithm::Sha256, &self.0).hex().chars().take(16).collect()
    }

    fn parsed(&self) -> impl Iterator<Item = (ParsedPublicKey, &'static str)> {
        ALGORITHMS
            .into_iter()
            .filter_map(|(it, hash)| Some((ParsedPublicKey::new(it, &self.0).ok()?, hash)))
    }
}

impl FromStr for PublicKey {
    type Err = Invalid;

    /// Accepts any line breaks, because a form or a shell may have changed or removed them.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.contains("PRIVATE KEY") {
            return Err(Invalid::new(
                "that is a private key; give the public one, from cosign.pub",
            ));
        }
        if text.matches(BEGIN).count() > 1 {
            return Err(Invalid::new("that is more than one key; add each with its own name"));
        }
        let body = text.split_once(BEGIN).and_then(|(_, rest)| rest.split_once(END));
        let encoded = body
            .filter(|_| text.len() <= MAX_PEM_LENGTH)
            .map(|(body, _)| body.split_whitespace().collect::<String>());
        let der = encoded.and_then(|it| BASE64.decode(it.as_bytes()).ok()).ok_or_else(|| {
            Invalid::new(format!("must be a whole public key in PEM, starting with {BEGIN}"))
        })?;
        Some(Self(der)).filter(|key| key.parsed().next().is_some()).ok_or_else(|| {
            Invalid::new("must be an ECDSA (P-256, P-384 or P-521) or RSA public key")
        })
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{BEGIN}")?;
        self.0.chunks(48).try_for_each(|line| writeln!(f, "{}", BASE64.encode(line)))?;
        writeln!(f, "{END}")
    }
}

text_type!(PublicKey, None::<[&str; 0]>, str::trim, "SigningPublicKey");

string_type!(KeyName);

impl FromStr for KeyName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.trim();
        ((1..=64).contains(&name.chars().count()) && !name.contains(char::is_control))
            .then(|| Self(name.into()))
            .ok_or_else(|| Invalid::new("must be one line of 1 to 64 characters"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SigningKey {
    /// What the badge of a signed image says.
    pub name: KeyName,
    /// A cosign public key, in PEM.
    pub public_key: PublicKey,
}

/// Keys with distinct names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<SigningKey>")]
pub struct SigningKeys(Vec<SigningKey>);

impl std::ops::Deref for SigningKeys {
    type Target = [SigningKey];

    fn deref(&self) -> &[SigningKey] {
        &self.0
    }
}

impl TryFrom<Vec<SigningKey>> for SigningKeys {
    type Error = Invalid;

    fn try_from(mut keys: Vec<SigningKey>) -> Result<Self, Invalid> {
        keys.sort_by(|a, b| a.name.cmp(&b.name));
        if keys.len() > MAX_KEYS {
            return Err(Invalid::new(format!("there can be at most {MAX_KEYS} signing keys")));
        }
        if keys.array_windows().any(|[a, b]| a.name == b.name) {
            return Err(Invalid::new("each signing key needs a name of its own"));
        }
        // Removing one of its names would leave the key trusted.
        if keys
            .iter()
            .any(|a| keys.iter().any(|b| a.name != b.name && a.public_key == b.public_key))
        {
            return Err(Invalid::new("the same public key cannot have two names"));
        }
        Ok(Self(keys))
    }
}

impl SigningKeys {
    pub fn fingerprints(&self) -> String {
        self.iter().map(|key| key.public_key.fingerprint()).collect::<Vec<_>>().join(" ")
    }

    fn to_column(&self) -> String {
        let line =
            |key: &SigningKey| format!("{} {}\n", BASE64.encode(&key.public_key.0), key.name);
        self.iter().map(line).collect()
    }

    /// Skips the check of each key's algorithm, which is too slow for a list of repositories.
    fn from_column(text: &str) -> Option<Self> {
        let key = |line: &str| {
            let (der, name) = line.split_once(' ')?;
            let public_key = PublicKey(BASE64.decode(der.as_bytes()).ok()?);
            Some(SigningKey { name: name.parse().ok()?, public_key })
        };
        text.lines().map(key).collect::<Option<_>>().map(Self)
    }
}

sql_as!([] SigningKeys, String, SigningKeys::to_column, |text: String| {
    SigningKeys::from_column(&text).ok_or_else(|| "a signing key is damaged".into())
});

#[cfg(test)]
mod tests {
    use aws_lc_rs::encoding::AsDer;
    use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
    use proptest::prelude::*;

    use super::*;

    fn any_key() -> PublicKey {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        PublicKey(pair.public_key().as_der().unwrap().as_ref().to_vec())
    }

    #[test]
    fn an_error_names_the_mistake() {
        let pem = any_key().to_string();
        for (text, expected) in [
            (pem.replace("PUBLIC", "ENCRYPTED SIGSTORE PRIVATE"), "a private key"),
            (pem.repeat(2), "more than one key"),
            (pem.replace(END, ""), "a whole public key"),
            (format!("{BEGIN}\nAAAA\n{END}"), "must be an ECDSA"),
        ] {
            let error = text.parse::<PublicKey>().unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_key_survives_any_line_breaks_and_its_column(gap in "[ \t\r\n]{0,3}", name in "[a-zé<\"][a-z =]{0,9}z") {
            let public_key = any_key();
            let pasted = format!("\u{feff}{}", public_key.to_string().replace('\n', &gap));
            prop_assert_eq!(pasted.parse(), Ok(public_key.clone()));
            let keys = SigningKeys(vec![SigningKey { name: name.parse().unwrap(), public_key }]);
            prop_assert_eq!(SigningKeys::from_column(&keys.to_column()), Some(keys));
        }
    }
}
