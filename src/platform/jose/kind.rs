//! The kinds of token that Purser issues and later verifies itself.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Header, Jwt, Key, Signer, sign};
use crate::error::Result;
use crate::types::SessionId;

const KIND_CLAIM: &str = "purser_kind";
const SESSION: &str = "session";

/// Several kinds share one signing key. Each has its own audience, so that a token of one kind is never
/// accepted as another.
#[derive(Clone, Copy)]
pub enum TokenKind<'a> {
    /// A gate JWT. Its issuer and audience are the server's origin, which an identity provider on the
    /// same origin could use too. So this kind is also marked with a `purser_kind` claim.
    Session {
        origin: &'a str,
    },
    Registry,
    /// The statement in an evidence bundle that lists the hashes of the bundle's manifests.
    Custody,
    AuditCheckpoint,
}

#[derive(Serialize)]
struct Marked<'a, T> {
    aud: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    purser_kind: Option<&'a str>,
    #[serde(flatten)]
    claims: &'a T,
}

impl<'a> TokenKind<'a> {
    pub const fn audience(self) -> &'a str {
        match self {
            Self::Session { origin } => origin,
            Self::Registry => "purser",
            Self::Custody => "purser:custody",
            Self::AuditCheckpoint => "purser:audit-checkpoint",
        }
    }

    pub fn issue(
        self,
        signer: &impl Signer,
        key_id: Option<&str>,
        claims: &impl Serialize,
    ) -> Result<String> {
        let header =
            Header { typ: Some("JWT".into()), kid: key_id.map(str::to_owned), ..Header::default() };
        let purser_kind = matches!(self, Self::Session { .. }).then_some(SESSION);
        sign(signer, header, &Marked { aud: self.audience(), purser_kind, claims })
    }

    /// Whether the token says that it is of this kind. Does not check the signature.
    pub fn is_claimed_by(self, jwt: &Jwt) -> bool {
        let Self::Session { origin } = self else { return jwt.is_for(self.audience()) };
        // Gate JWTs that format 9 issued have no kind claim. Their `sid` is a Purser session ID.
        let is_unmarked_session =
            || jwt.text("sid").is_some_and(|id| id.parse::<SessionId>().is_ok());
        jwt.text("iss") == Some(origin)
            && jwt.claim(KIND_CLAIM).map_or_else(is_unmarked_session, |kind| kind == SESSION)
    }

    /// Returns the claims if `key` signed the token as this kind. The caller must check expiry.
    pub fn verify<T: DeserializeOwned>(self, key: &Key, jwt: &Jwt) -> Option<T> {
        let is_valid =
            self.is_claimed_by(jwt) && jwt.is_for(self.audience()) && key.has_signed(jwt);
        is_valid.then(|| jwt.claims().ok())?
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::hmac;
    use serde_json::{Value, json};

    use super::*;

    const ORIGIN: &str = "https://purser.test";
    const SESSION_KIND: TokenKind = TokenKind::Session { origin: ORIGIN };

    fn signer() -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, b"secret")
    }

    #[test]
    fn a_token_verifies_only_as_its_own_kind_and_with_its_own_key() {
        let kinds =
            [SESSION_KIND, TokenKind::Registry, TokenKind::Custody, TokenKind::AuditCheckpoint];
        for issued in kinds {
            let token = issued.issue(&signer(), None, &json!({"iss": ORIGIN})).unwrap();
            let jwt = Jwt::parse(&token).unwrap();
            for expected in kinds {
                let verify = |secret| expected.verify::<Value>(&Key::hs256(secret).unwrap(), &jwt);
                assert_eq!(verify("secret").is_some(), issued.audience() == expected.audience());
                assert_eq!(verify("another"), None);
            }
        }
    }

    #[test]
    fn an_unmarked_token_is_a_session_only_if_its_sid_is_a_session_id() {
        let is_session = |claims: Value| {
            let token = sign(&signer(), Header::default(), &claims).unwrap();
            SESSION_KIND.is_claimed_by(&Jwt::parse(&token).unwrap())
        };
        let sid = SessionId::generate();
        assert!(is_session(json!({"iss": ORIGIN, "sid": sid})));
        assert!(!is_session(json!({"iss": ORIGIN, "sid": "08a5019c-17e1-4977-8f42-65a12843ea02"})));
        assert!(!is_session(json!({"iss": ORIGIN, "sid": sid, "purser_kind": "other"})));
        assert!(!is_session(json!({"iss": "https://other.test", "sid": sid})));
    }
}
