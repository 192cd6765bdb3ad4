//! The settings for the escalation webhook and for break-glass access.

use std::time::Duration;

use secrecy::{ExposeSecret, SecretSlice, SecretString};
use url::Url;

use super::values::boolean;
use super::{Live, Source, duration};
use crate::error::{Error, Result};
use crate::types::{Invalid, RecipientKey, from_base64};

#[derive(Debug)]
pub struct WebhookSettings {
    /// Secret, because a push service's URL is often a credential in itself.
    url: Live<SecretString>,
    pub secret: Live<SecretSlice<u8>>,
}

#[derive(Debug)]
pub struct BreakGlassSettings {
    /// Without an escrow key, nobody can opt in to break-glass.
    pub escrow_key: Option<RecipientKey>,
    pub waiting_period: Duration,
}

impl WebhookSettings {
    pub(super) fn read(source: &mut Source) -> Result<Option<Self>> {
        let url = source.secret("escalation.webhook_url", http_url)?;
        match (url, source.secret("escalation.webhook_secret", signing_secret)?) {
            (Some(url), Some(secret)) => Ok(Some(Self { url, secret })),
            (Some(_), None) => Err(Error::setup(
                "escalation.webhook_url needs escalation.webhook_secret, to sign with",
            )),
            (None, _) => Ok(None),
        }
    }

    pub fn url(&self) -> Result<Url> {
        self.url.get().expose_secret().parse().map_err(Error::internal)
    }
}

impl BreakGlassSettings {
    pub(super) fn read(source: &mut Source) -> Result<Option<Self>> {
        let settings = Self {
            escrow_key: source.one("break_glass.escrow_public_key", str::parse)?,
            waiting_period: source
                .one("break_glass.waiting_period", duration)?
                .unwrap_or(Duration::from_hours(72)),
        };
        Ok(source.one("break_glass.enabled", boolean)?.unwrap_or(false).then_some(settings))
    }

    pub(super) fn warning(&self, can_mail: bool) -> String {
        let wait = humantime::format_duration(self.waiting_period);
        match &self.escrow_key {
            None => "break-glass is on, but nobody can opt in until break_glass.escrow_public_key is set".into(),
            Some(_) if !can_mail => "break-glass is on, but without mail.url no owner can be told, so nothing can be released".into(),
            Some(key) => format!(
                "break-glass is on: after {wait}, two admins can release an incident that opted in to the holder of the key {}",
                key.fingerprint()
            ),
        }
    }
}

fn http_url(text: &str) -> Result<SecretString, Invalid> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.filter(|url| url.username().is_empty() && url.password().is_none())
        .map(|_| text.into())
        .ok_or_else(|| Invalid::new("must be an http or https URL with no user name or password"))
}

/// Parses a secret in the Standard Webhooks format, so that the same text works with its libraries.
fn signing_secret(text: &str) -> Result<SecretSlice<u8>, Invalid> {
    let bytes = from_base64(text.strip_prefix("whsec_").unwrap_or(text));
    bytes.filter(|bytes| (24..=64).contains(&bytes.len())).map(Into::into).ok_or_else(|| {
        Invalid::new("must be 24 to 64 random bytes in base 64, as from `openssl rand -base64 32`")
    })
}
