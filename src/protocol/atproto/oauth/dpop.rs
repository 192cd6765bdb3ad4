//! Requests that prove possession of a key (RFC 9449).

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE64URL_NOPAD;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder};
use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use serde_json::json;
use url::{Position, Url};

use super::OAuth;
use super::discovery::AuthServer;
use crate::error::{Code, Error, Result};
use crate::platform::net::client::Answer;
use crate::protocol::atproto::keys::JwtKey;
use crate::types::random;

/// Beyond this, the reference server begins to refuse proofs and assertions.
const TOLERATED_SKEW: u64 = 10;

#[derive(Serialize)]
struct Proof<'a> {
    jti: String,
    iat: i64,
    htm: &'a str,
    htu: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ath: Option<String>,
}

pub(super) fn hashed(text: &str) -> String {
    BASE64URL_NOPAD.encode(digest(&SHA256, text.as_bytes()).as_ref())
}

impl OAuth {
    /// Sends a form to an authorization server, as this client.
    pub(super) async fn post_form(
        &self,
        server: &AuthServer,
        url: &Url,
        key: &JwtKey,
        fields: &[(&str, &str)],
    ) -> Result<Answer> {
        // An assertion is good once, so a second try needs a new one.
        let fill = |request: RequestBuilder| {
            let mut form = form_urlencoded::Serializer::new(String::new());
            form.extend_pairs(fields)
                .extend_pairs(self.client.credentials(&server.issuer, self.resolver.clock.now()));
            request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form.finish())
        };
        self.send(Method::POST, url, key, None, fill).await
    }

    /// Tries once more if the server wants another nonce.
    pub(super) async fn send(
        &self,
        method: Method,
        url: &Url,
        key: &JwtKey,
        token: Option<&SecretString>,
        fill: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer> {
        let (origin, token) =
            (url.origin().ascii_serialization(), token.map(SecretString::expose_secret));
        let (mut nonce, mut is_first) = (self.nonces.get(&origin), true);
        loop {
            let (jti, iat) = (random::text::<15>(), self.resolver.clock.now().seconds());
            let claims = Proof {
                jti,
                iat,
                htm: method.as_str(),
                htu: &url[..Position::AfterPath],
                nonce,
                ath: token.map(hashed),
            };
            let proof = key.sign(
                &json!({"typ": "dpop+jwt", "alg": "ES256", "jwk": key.public_jwk()}),
                &json!(claims),
            );
            let prove = |request| match token {
                Some(token) => fill(request)
                    .header("dpop", proof)
                    .header("authorization", format!("DPoP {token}")),
                None => fill(request).header("dpop", proof),
            };
            let answer = self.resolver.outbound.send(method.clone(), url, prove).await?;
            nonce = answer.header("dpop-nonce").filter(|it| it.len() <= 512).map(str::to_owned);
            if let Some(nonce) = &nonce {
                self.nonces.insert(origin.clone(), nonce.clone());
            }
            if !(std::mem::take(&mut is_first) && wants_nonce(&answer)) {
                return Ok(answer);
            }
        }
    }

    /// A wrong clock is the one cause that the operator can mend, and that no error's name gives away.
    pub(super) fn refusal(&self, answer: &Answer) -> Error {
        let theirs =
            answer.header("date").and_then(|date| DateTimeParser::new().parse_timestamp(date).ok());
        match theirs.map(|theirs| theirs.as_second().abs_diff(self.resolver.clock.now().seconds()))
        {
            Some(skew) if skew > TOLERATED_SKEW => Error::new(
                Code::UpstreamFailed,
                format!(
                    "{}, and its clock and this server's are {skew} seconds apart",
                    answer.refusal().message()
                ),
            ),
            _ => answer.refusal(),
        }
    }
}

fn wants_nonce(answer: &Answer) -> bool {
    const ERROR: &str = "use_dpop_nonce";
    !answer.status.is_success()
        && (answer.error_name().as_deref() == Some(ERROR)
            || answer.header("www-authenticate").is_some_and(|challenge| challenge.contains(ERROR)))
}
