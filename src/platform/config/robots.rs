//! Robot accounts that the settings map a CI job's token or a client certificate to, so that the
//! caller needs no access token.

use serde_json::{Value, json};

use crate::error::Result;
use crate::policy::{AuthMethod, Scopes};
use crate::types::{Algorithm, Digest, TokenId, Username};

#[derive(Debug)]
pub struct ConfiguredRobot {
    /// A hash of the settings entry. Editing the entry changes the ID, which revokes the tokens
    /// issued under it.
    pub id: TokenId,
    pub account: Username,
    pub scopes: Scopes,
    pub method: AuthMethod,
}

impl ConfiguredRobot {
    /// `proof` is the issuer and what it must assert: a CI issuer and its claims, or a TLS section
    /// and a certificate name.
    pub(super) fn new(
        method: AuthMethod,
        proof: [Value; 2],
        account: Username,
        scopes: Scopes,
    ) -> Result<Self> {
        let ([issuer, subject], kind) =
            (proof, if method == AuthMethod::Certificate { "tl" } else { "ci" });
        let definition = json!([issuer, subject, account, scopes]).to_string();
        let hash: String =
            Digest::of(Algorithm::Sha256, definition.as_bytes()).hex().chars().take(22).collect();
        Ok(Self { id: format!("tok_{kind}{hash}").parse()?, account, scopes, method })
    }
}
