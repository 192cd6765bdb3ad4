//! Sends HTTP requests with a DPoP proof (RFC 9449), which shows that the sender holds a key.

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE64URL_NOPAD;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder};
use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use url::{Position, Url};

use super::OAuth;
use super::discovery::AuthServer;
use crate::error::{Code, Error, Result};
use crate::platform::jose::{self, Header};
use crate::platform::net::Answer;
use crate::protocol::atproto::keys::JwtKey;
use crate::types::random;

/// The clock skew, in seconds, above which the reference authorization server starts to reject DPoP
/// proofs and client assertions.
const MAX_CLOCK_SKEW_SECS: u64 = 10;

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

pub(super) fn sha256_base64url(text: &str) -> String {
    BASE64URL_NOPAD.encode(digest(&SHA256, text.as_bytes()).as_ref())
}

impl OAuth {
    /// Posts a form to an authorization server, adding this client's credentials and a DPoP proof.
    pub(super) async fn post_form(
        &self,
        server: &AuthServer,
        url: &Url,
        key: &JwtKey,
        fields: &[(&str, &str)],
    ) -> Result<Answer> {
        // A client assertion is single-use, so build the form again for each attempt.
        let body = || {
            let credentials = self.client.credentials(&server.issuer, self.resolver.clock.now())?;
            let mut form = form_urlencoded::Serializer::new(String::new());
            form.extend_pairs(fields).extend_pairs(credentials);
            Ok(Some(("application/x-www-form-urlencoded", form.finish().into_bytes())))
        };
        self.send(Method::POST, url, key, None, body).await
    }

    /// Sends a request with a DPoP proof. Retries once if the server asks for a new nonce.
    /// `body` returns the content type and the content for each attempt.
    pub(super) async fn send<'a>(
        &self,
        method: Method,
        url: &Url,
        key: &JwtKey,
        token: Option<&SecretString>,
        body: impl Fn() -> Result<Option<(&'a str, Vec<u8>)>>,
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
                ath: token.map(sha256_base64url),
            };
            let header = Header {
                typ: Some("dpop+jwt".into()),
                jwk: Some(key.public_jwk()),
                ..Header::default()
            };
            let proof = jose::sign(key, header, &claims)?;
            let body = body()?;
            let fill = |mut request: RequestBuilder| {
                if let Some(token) = token {
                    request = request.header("authorization", format!("DPoP {token}"));
                }
                if let Some((content_type, content)) = body {
                    request = request.header(CONTENT_TYPE, content_type).body(content);
                }
                request.header("dpop", proof)
            };
            let answer = self.resolver.http.send(method.clone(), url, fill).await?;
            nonce = answer.header("dpop-nonce").filter(|it| it.len() <= 512).map(str::to_owned);
            if let Some(nonce) = &nonce {
                self.nonces.insert(origin.clone(), nonce.clone());
            }
            if !is_first || !wants_nonce(&answer) {
                return Ok(answer);
            }
            is_first = false;
        }
    }

    /// Converts a failed response to an error, and mentions any large clock skew between the two
    /// servers. Skew is the only cause that the operator can fix, and no OAuth error code reveals
    /// it.
    pub(super) fn refusal(&self, answer: &Answer) -> Error {
        let server_time =
            answer.header("date").and_then(|date| DateTimeParser::new().parse_timestamp(date).ok());
        match server_time.map(|server_time| {
            server_time.as_second().abs_diff(self.resolver.clock.now().seconds())
        }) {
            Some(skew) if skew > MAX_CLOCK_SKEW_SECS => Error::new(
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
