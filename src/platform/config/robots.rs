//! Robots that a line in the settings lets in, on some other proof than a token of their own.

use serde_json::{Value, json};

use crate::error::Result;
use crate::policy::{AuthMethod, Scopes};
use crate::types::{Algorithm, Digest, TokenId, Username};

#[derive(Debug)]
pub struct StandIn {
    /// It changes with anything in the entry, and what was issued under it then stops.
    pub id: TokenId,
    pub account: Username,
    pub scopes: Scopes,
    pub way: AuthMethod,
}

impl StandIn {
    /// `proof` is who vouches, and for what.
    pub(super) fn new(
        way: AuthMethod,
        proof: [Value; 2],
        account: Username,
        scopes: Scopes,
    ) -> Result<Self> {
        let ([voucher, claim], kind) =
            (proof, if way == AuthMethod::Certificate { "tl" } else { "ci" });
        let whole = json!([voucher, claim, account, scopes]).to_string();
        let hash: String =
            Digest::of(Algorithm::Sha256, whole.as_bytes()).hex().chars().take(22).collect();
        Ok(Self { id: format!("tok_{kind}{hash}").parse()?, account, scopes, way })
    }
}
