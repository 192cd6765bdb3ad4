//! A proxy that adds a second factor to a PDS's two password sign-in routes.
//!
//! The proxy sends the password to the PDS first, and learns the account's DID from the response.
//! The spelling of the identifier (handle, email or DID) therefore does not matter, and only
//! someone who knows an account's password can learn whether it has a second factor.

use std::net::IpAddr;
use std::sync::Arc;

use reqwest::header::{COOKIE, HeaderMap};
use reqwest::{Method, StatusCode};
use secrecy::SecretString;
use serde_json::{Map, Value, json};
use url::Url;

use crate::error::{Error, Result};
use crate::platform::config::OutboundSettings;
use crate::platform::jose::Jwt;
use crate::platform::net::{Answer, HttpClient};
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
    http: HttpClient,
    identity: Arc<Identity>,
}

/// A sign-in request to forward to the PDS.
pub struct ProxiedRequest<'a> {
    pub headers: &'a HeaderMap,
    pub address: IpAddr,
    pub body: Map<String, Value>,
}

pub type ProxiedResponse = (StatusCode, HeaderMap, Vec<u8>);

impl PdsProxy {
    pub const CREATE_SESSION: &str = "/xrpc/com.atproto.server.createSession";
    pub const SIGN_IN: &str = "/@atproto/oauth-provider/~api/sign-in";

    pub(super) fn new(
        url: Url,
        outbound: &OutboundSettings,
        identity: Arc<Identity>,
    ) -> Result<Self> {
        Ok(Self { url, http: HttpClient::for_operator_urls(outbound)?, identity })
    }

    /// Proxies `createSession`. The PDS creates the session first. If the second-factor check
    /// passes, the session is returned to the client; otherwise it is deleted and the client never
    /// sees it.
    pub async fn create_session(&self, incoming: ProxiedRequest<'_>) -> Result<ProxiedResponse> {
        let answer = self.send(Self::CREATE_SESSION, &incoming, |_| false).await?;
        if !answer.status.is_success() {
            return Ok(relay(answer, false));
        }
        let session: Value = answer.json()?;
        if is_by_app_password(&session) {
            return Ok(relay(answer, true));
        }
        let code = incoming.code("authFactorToken");
        let verdict = async {
            self.identity.check_pds_sign_in(&did_at(&answer, "/did")?, code.as_ref()).await
        }
        .await;
        if matches!(verdict, Ok(PdsVerdict::Pass)) {
            return Ok(relay(answer, true));
        }
        self.end_session(&session).await;
        let message = match (verdict?, code) {
            // The Bluesky app matches on the text "Token is invalid", so keep that wording.
            (_, Some(_)) => "Token is invalid. A code works once; get another and try again.".into(),
            (PdsVerdict::NeedsCode(Some(address)), _) => format!("A sign-in code has been sent to {address}."),
            _ => "Give a code from your authenticator app, or from the ATProto page of your Purser account.".into(),
        };
        Ok(refusal(answer, json!({"error": "AuthFactorTokenRequired", "message": message})))
    }

    /// Proxies the sign-in form of the PDS's OAuth page. On a correct password the PDS signs in the
    /// browser's *existing* cookie, even if the proxy withholds the response. So the password is
    /// first tried without that cookie, discarding any cookie that the PDS sets, and the real
    /// request is sent only after the second-factor check passes.
    pub async fn sign_in(
        &self,
        mut incoming: ProxiedRequest<'_>,
        portal: &str,
    ) -> Result<ProxiedResponse> {
        let code = incoming.code("emailOtp");
        incoming.body.remove("emailOtp");
        let mut trial = ProxiedRequest { body: incoming.body.clone(), ..incoming };
        trial.body.insert("remember".into(), false.into());
        let answer = self.send(Self::SIGN_IN, &trial, |cookie| cookie.contains("csrf")).await?;
        if !answer.status.is_success() {
            return Ok(relay(answer, false));
        }
        let did = did_at(&answer, "/account/did").or_else(|_| did_at(&answer, "/account/sub"))?;
        if let PdsVerdict::NeedsCode(address) =
            self.identity.check_pds_sign_in(&did, code.as_ref()).await?
        {
            // The PDS's page inserts the hint into "Check your … email for a login code", so the
            // text must fit that sentence.
            let hint = address
                .unwrap_or_else(|| format!("page at {portal}/account/atproto, and not your"));
            let error = "second_authentication_factor_required";
            let asked = json!({"error": error, "error_description": "A code is needed", "type": "emailOtp", "hint": hint});
            return Ok(refusal(answer, asked));
        }
        // Sign in by DID, because the handle or email address could have moved to another account
        // since the password was first checked.
        incoming.body.insert("username".into(), json!(did));
        Ok(relay(
            self.send(Self::SIGN_IN, &incoming, |cookie| !cookie.contains("purser_")).await?,
            true,
        ))
    }

    async fn send(
        &self,
        path: &str,
        incoming: &ProxiedRequest<'_>,
        forwards_cookie: fn(&str) -> bool,
    ) -> Result<Answer> {
        let mut headers = filter_headers(incoming.headers, |name| HEADERS_SENT.contains(&name));
        let cookies = incoming.headers.get_all(COOKIE).iter().filter_map(|line| line.to_str().ok());
        let cookies: Vec<_> = (cookies.flat_map(|line| line.split(';')).map(str::trim))
            .filter(|pair| pair.split('=').next().is_some_and(forwards_cookie))
            .collect();
        if !cookies.is_empty() {
            headers.insert(COOKIE, cookies.join("; ").parse().map_err(Error::internal)?);
        }
        let fill = |request: reqwest::RequestBuilder| {
            (request.headers(headers).header("content-type", "application/json"))
                .header("x-forwarded-for", incoming.address.to_string())
                .body(json!(incoming.body).to_string())
        };
        self.http.send(Method::POST, &self.url.join(path).map_err(Error::internal)?, fill).await
    }

    /// Deletes a withheld PDS session. Errors are ignored, because no client has seen its tokens.
    async fn end_session(&self, session: &Value) {
        let token = session.get("refreshJwt").and_then(Value::as_str).unwrap_or_default();
        if let Ok(url) = self.url.join("/xrpc/com.atproto.server.deleteSession") {
            self.http.send(Method::POST, &url, |request| request.bearer_auth(token)).await.ok();
        }
    }
}

impl ProxiedRequest<'_> {
    /// Returns the second-factor code in `field`. A blank code counts as missing, because apps send
    /// an empty string until they have prompted the user.
    fn code(&self, field: &str) -> Option<SecretString> {
        self.body.get(field)?.as_str().filter(|code| !code.trim().is_empty()).map(Into::into)
    }
}

fn did_at(answer: &Answer, pointer: &str) -> Result<Did> {
    let did = answer.json::<Value>()?.pointer(pointer).and_then(|did| did.as_str()?.parse().ok());
    did.ok_or_else(|| answer.failure("did not say whose password that was"))
}

/// Whether the PDS session was opened with an app password. The access token came directly from the
/// PDS, so its signature is not verified.
fn is_by_app_password(session: &Value) -> bool {
    let token = session.get("accessJwt").and_then(Value::as_str).and_then(|it| Jwt::parse(it).ok());
    token.is_some_and(|jwt| {
        jwt.text("scope").is_some_and(|scope| APP_PASSWORD_SCOPES.contains(&scope))
    })
}

fn relay(answer: Answer, with_cookies: bool) -> ProxiedResponse {
    let is_returned = |name: &str| {
        HEADERS_RETURNED.iter().any(|start| name.starts_with(start))
            || with_cookies && name == "set-cookie"
    };
    (answer.status, filter_headers(&answer.headers, is_returned), answer.body)
}

fn refusal(withheld: Answer, body: Value) -> ProxiedResponse {
    (StatusCode::UNAUTHORIZED, relay(withheld, false).1, body.to_string().into_bytes())
}

fn filter_headers(headers: &HeaderMap, is_wanted: impl Fn(&str) -> bool) -> HeaderMap {
    let wanted = headers.iter().filter(|(name, _)| is_wanted(name.as_str()));
    wanted.map(|(name, value)| (name.clone(), value.clone())).collect()
}
