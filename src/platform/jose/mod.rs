//! The one JWT parser and the one JWT signer.
//!
//! [`Jwt::parse`] reads a token without trusting it, and [`Key::has_signed`] checks its signature. A key
//! has exactly one algorithm, so a token cannot choose a weaker algorithm for itself. [`sign`] creates
//! a token. Each token that Purser issues for its own use has a [`TokenKind`], and is accepted only
//! as that kind.

mod curves;
mod key;
mod kind;
mod parse;
mod sign;

pub use self::curves::{p256_jwk, verify_k256};
pub use self::key::Key;
pub use self::kind::TokenKind;
pub use self::parse::{Header, Jwt, refused};
pub use self::sign::{Signer, sign};

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn no_change_to_a_token_leaves_it_signed(at in 0_usize..200, new in "[ -~]{0,2}") {
            let secret = jsonwebtoken::EncodingKey::from_secret(b"secret").unwrap();
            let claims = serde_json::json!({"sub": "did:web:a.test", "exp": 1});
            let token = jsonwebtoken::encode(&Default::default(), &claims, &secret).unwrap();
            let (key, mut changed, at) = (Key::hs256("secret").unwrap(), token.clone(), at % token.len());
            changed.replace_range(at..=at, &new);
            prop_assert_eq!(Jwt::parse(&changed).is_ok_and(|it| key.has_signed(&it)), changed == token);
        }
    }
}
