//! A second factor in front of a PDS's two password routes.
//!
//! The PDS itself is asked whose password it is. So it makes no difference how the identifier is
//! spelled, and nobody learns who has a factor without knowing their password.

use std::net::IpAddr;
use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;
use reqwest::header::{COOKIE, HeaderMap};
use reqwest::{Method, StatusCode};
use secrecy::SecretString;
use serde_json::{Map, Value, json};
use url::Url;

use crate::error::{Error, Result};
use crate::protocol::atproto::{Answer, Outbound};
use crate::services::identity::{Identity, PdsVerdict};
use crate::types::Did;

const APP_PASSWORD_SCOPES: [&str; 2] = ["com.atproto.appPass", "com.atproto.appPassPrivileged"];
const HEADERS_SENT: [&str; 7] = [
    "accept-language",
    "origin",
    "referer",
    "sec-fetch-mode",
    "sec-fetch-site",
    "user-agent",
    "x-csrf-token",
];
const HEADERS_RETURNED: [&str; 5] =
    ["access-control-", "content-type", "ratelimit-", "retry-after", "vary"];

pub struct PdsProxy {
    url: Url,
    outbound: Outbound,
    identity: Arc<Identity>,
}

/// A request on its way to the PDS.
pub struct Passage<'a> {
    pub headers: &'a HeaderMap,
    pub address: IpAddr,
    pub body: Map<String, Value>,
}

pub type Relayed = (StatusCode, HeaderMap, Vec<u8>);

impl PdsProxy {
    pub const CREATE_SESSION: &str = "/xrpc/com.atproto.server.createSession";
    pub const SIGN_IN: &str = "/@atproto/oauth-provider/~api/sign-in";

    pub(super) fn new(url: Url, identity: Arc<Identity>) -> Result<Self> {
        Ok(Self { url, outbound: Outbound::for_configured_hosts()?, identity })
    }

    /// The session is made, and then either handed over or ended unseen.
    pub async fn create_session(&self, passage: Passage<'_>) -> Result<Relayed> {
        let answer = self.send(Self::CREATE_SESSION, &passage, |_| false).await?;
        if !answer.status.is_success() {
            return Ok(relay(answer, false));
        }
        let session: Value = answer.json()?;
        if is_by_app_password(&session) {
            return Ok(relay(answer, true));
        }
        let code = passage.code("authFactorToken");
        let verdict = async {
            self.identity.judge_pds_sign_in(&did_at(&answer, "/did")?, code.as_ref()).await
        }
        .await;
        if matches!(verdict, Ok(PdsVerdict::Pass)) {
            return Ok(relay(answer, true));
        }
        self.end_session(&session).await;
        let message = match (verdict?, code) {
            // The Bluesky app looks for these words.
            (_, Some(_)) => "Token is invalid. A code works once; get another and try again.".into(),
            (PdsVerdict::NeedsCode(Some(address)), _) => format!("A sign-in code has been sent to {address}."),
            _ => "Give a code from your authenticator app, or from the ATProto page of your Purser account.".into(),
        };
        Ok(refusal(answer, json!({"error": "AuthFactorTokenRequired", "message": message})))
    }

    /// A right password here signs the browser's *existing* cookie in, whatever becomes of the answer.
    /// So it is first tried as a browser that has no such cookie, and will never get one.
    pub async fn sign_in(&self, mut passage: Passage<'_>, portal: &str) -> Result<Relayed> {
        let code = passage.code("emailOtp");
        passage.body.remove("emailOtp");
        let mut trial = Passage { body: passage.body.clone(), ..passage };
        trial.body.insert("remember".into(), false.into());
        let answer = self.send(Self::SIGN_IN, &trial, |cookie| cookie.contains("csrf")).await?;
        if !answer.status.is_success() {
            return Ok(relay(answer, false));
        }
        let did = did_at(&answer, "/account/did").or_else(|_| did_at(&answer, "/account/sub"))?;
        if let PdsVerdict::NeedsCode(address) =
            self.identity.judge_pds_sign_in(&did, code.as_ref()).await?
        {
            // The page says: "Check your … email for a login code".
            let hint = address
                .unwrap_or_else(|| format!("page at {portal}/account/atproto, and not your"));
            let error = "second_authentication_factor_required";
            let asked = json!({"error": error, "error_description": "A code is needed", "type": "emailOtp", "hint": hint});
            return Ok(refusal(answer, asked));
        }
        // By its DID, since a handle or an address could have passed to another account meanwhile.
        passage.body.insert("username".into(), json!(did));
        Ok(relay(
            self.send(Self::SIGN_IN, &passage, |cookie| !cookie.contains("purser_")).await?,
            true,
        ))
    }

    async fn send(
        &self,
        path: &str,
        passage: &Passage<'_>,
        takes_cookie: fn(&str) -> bool,
    ) -> Result<Answer> {
        let mut headers = only(passage.headers, |name| HEADERS_SENT.contains(&name));
        let cookies = passage.headers.get_all(COOKIE).iter().filter_map(|line| line.to_str().ok());
        let cookies: Vec<_> = (cookies.flat_map(|line| line.split(';')).map(str::trim))
            .filter(|pair| pair.split('=').next().is_some_and(takes_cookie))
            .collect();
        if !cookies.is_empty() {
            headers.insert(COOKIE, cookies.join("; ").parse().map_err(Error::internal)?);
        }
        let fill = |request: reqwest::RequestBuilder| {
            (request.headers(headers).header("content-type", "application/json"))
                .header("x-forwarded-for", passage.address.to_string())
                .body(json!(passage.body).to_string())
        };
        self.outbound.send(Method::POST, &self.url.join(path).map_err(Error::internal)?, fill).await
    }

    /// For tidiness: nobody else has seen its tokens.
    async fn end_session(&self, session: &Value) {
        let token = session.get("refreshJwt").and_then(Value::as_str).unwrap_or_default();
        if let Ok(url) = self.url.join("/xrpc/com.atproto.server.deleteSession") {
            self.outbound.send(Method::POST, &url, |request| request.bearer_auth(token)).await.ok();
        }
    }
}

impl Passage<'_> {
    /// Apps send an empty one before they are asked.
    fn code(&self, field: &str) -> Option<SecretString> {
        self.body.get(field)?.as_str().filter(|code| !code.trim().is_empty()).map(Into::into)
    }
}

fn did_at(answer: &Answer, pointer: &str) -> Result<Did> {
    let did = answer.json::<Value>()?.pointer(pointer).and_then(|did| did.as_str()?.parse().ok());
    did.ok_or_else(|| answer.failure("did not say whose password that was"))
}

/// The token has come straight from the PDS, so its signature needs no check.
fn is_by_app_password(session: &Value) -> bool {
    let scope = || {
        let claims = session.get("accessJwt")?.as_str()?.split('.').nth(1)?;
        let claims: Value =
            serde_json::from_slice(&BASE64URL_NOPAD.decode(claims.as_bytes()).ok()?).ok()?;
        Some(APP_PASSWORD_SCOPES.contains(&claims.get("scope")?.as_str()?))
    };
    scope() == Some(true)
}

fn relay(answer: Answer, with_cookies: bool) -> Relayed {
    let is_returned = |name: &str| {
        HEADERS_RETURNED.iter().any(|start| name.starts_with(start))
            || with_cookies && name == "set-cookie"
    };
    (answer.status, only(&answer.headers, is_returned), answer.body)
}

fn refusal(withheld: Answer, body: Value) -> Relayed {
    (StatusCode::UNAUTHORIZED, relay(withheld, false).1, body.to_string().into_bytes())
}

fn only(headers: &HeaderMap, is_wanted: impl Fn(&str) -> bool) -> HeaderMap {
    let wanted = headers.iter().filter(|(name, _)| is_wanted(name.as_str()));
    wanted.map(|(name, value)| (name.clone(), value.clone())).collect()
}
