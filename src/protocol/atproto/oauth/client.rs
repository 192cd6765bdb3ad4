//! This server's identity as an OAuth client: its client ID, metadata, credentials and scopes.

use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::error::Result;
use crate::platform::config::Origin;
use crate::platform::jose::{self, Header};
use crate::protocol::atproto::keys::JwtKey;
use crate::types::{Algorithm, Digest, Timestamp, random};

pub const CALLBACK_PATH: &str = "/auth/oauth/callback";
pub const METADATA_PATH: &str = "/client-metadata.json";

const SCOPES: [&str; 11] = [
    "atproto",
    "repo:io.atcr.manifest",
    "repo:io.atcr.tag",
    "repo:io.atcr.star",
    "repo:io.atcr.sailor.profile",
    "rpc:com.atproto.repo.getRecord?aud=*",
    "blob:application/vnd.oci.image.manifest.v1+json",
    "blob:application/vnd.oci.image.index.v1+json",
    "blob:application/vnd.docker.distribution.manifest.v2+json",
    "blob:application/vnd.docker.distribution.manifest.list.v2+json",
    "blob:application/vnd.cncf.oras.artifact.manifest.v1+json",
];

pub struct Client {
    pub(super) id: String,
    pub(super) redirect_uri: String,
    origin: Origin,
    /// The key that signs client assertions. `None` for a public (loopback) client.
    key: Option<JwtKey>,
}

impl Client {
    /// Creates a confidential client, or a public client if `origin` is a loopback address. A PDS
    /// cannot fetch client metadata from loopback, so a public client's ID carries the redirect URI
    /// and scopes itself.
    pub fn new(origin: Origin, key: JwtKey) -> Self {
        if !origin.is_loopback() {
            let (id, redirect_uri) =
                (format!("{origin}{METADATA_PATH}"), format!("{origin}{CALLBACK_PATH}"));
            return Self { id, redirect_uri, origin, key: Some(key) };
        }
        // RFC 8252 asks for an IP address in a loopback redirect URI, not `localhost`.
        let redirect_uri =
            format!("{origin}{CALLBACK_PATH}").replacen("//localhost", "//127.0.0.1", 1);
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("redirect_uri", &redirect_uri).append_pair("scope", &scope());
        Self { id: format!("http://localhost?{}", query.finish()), redirect_uri, origin, key: None }
    }

    pub fn is_confidential(&self) -> bool {
        self.key.is_some()
    }

    /// A hash of the client ID, scopes and public key. Grants obtained under a different
    /// fingerprint are no longer usable.
    pub fn fingerprint(&self) -> String {
        let parts = json!([self.id, scope(), self.key.as_ref().map(JwtKey::public_jwk)]);
        Digest::of(Algorithm::Sha256, parts.to_string().as_bytes()).to_string()
    }

    pub fn metadata(&self) -> Value {
        let common = json!({
            "client_id": self.id,
            "client_name": format!("Purser at {}", self.origin.authority()),
            "redirect_uris": [self.redirect_uri],
            "scope": scope(),
            "grant_types": ["authorization_code", "refresh_token"],
            "response_types": ["code"],
            "dpop_bound_access_tokens": true,
        });
        let specific = match &self.key {
            None => json!({"application_type": "native", "token_endpoint_auth_method": "none"}),
            Some(key) => json!({
                "application_type": "web",
                "client_uri": self.origin,
                "token_endpoint_auth_method": "private_key_jwt",
                "token_endpoint_auth_signing_alg": "ES256",
                "jwks": {"keys": [merged(key.public_jwk(), json!({"kid": key.id(), "alg": "ES256", "use": "sig"}))]},
            }),
        };
        merged(common, specific)
    }

    /// Returns the form fields that authenticate this client for a single request to `issuer`.
    pub(super) fn credentials(
        &self,
        issuer: &str,
        now: Timestamp,
    ) -> Result<Vec<(&'static str, String)>> {
        let mut fields = vec![("client_id", self.id.clone())];
        if let Some(key) = &self.key {
            let claims = json!({
                "iss": self.id, "sub": self.id, "aud": issuer,
                "jti": random::text::<15>(), "iat": now.seconds(), "exp": now.seconds() + 60,
            });
            fields.push((
                "client_assertion_type",
                "urn:ietf:params:oauth:client-assertion-type:jwt-bearer".into(),
            ));
            fields.push((
                "client_assertion",
                jose::sign(key, Header { kid: Some(key.id()), ..Header::default() }, &claims)?,
            ));
        }
        Ok(fields)
    }
}

pub(super) fn scope() -> String {
    SCOPES.join(" ")
}

/// Returns the first required scope that is not in `granted`. Authorization servers silently drop
/// scopes that they do not recognize.
pub(super) fn missing_scope(granted: &str) -> Option<&'static str> {
    let granted: Vec<_> =
        granted.split(' ').map(|it| percent_decode_str(it).decode_utf8_lossy()).collect();
    SCOPES.into_iter().find(|needed| !granted.iter().any(|it| it == needed))
}

fn merged(first: Value, second: Value) -> Value {
    let fields =
        |object| if let Value::Object(fields) = object { fields } else { Default::default() };
    Value::Object(fields(first).into_iter().chain(fields(second)).collect())
}
