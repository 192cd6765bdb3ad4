//! Sends alerts to the operator's webhook, signed as the Standard Webhooks specification describes.

use std::sync::Arc;

use aws_lc_rs::hmac;
use data_encoding::BASE64;
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use secrecy::ExposeSecret;
use serde::Serialize;
use serde_json::json;

use super::{CALL_WEBHOOK, Outbox};
use crate::error::Result;
use crate::platform::context::Context;

use crate::platform::net::HttpClient;
use crate::platform::store::Tx;
use crate::types::{MailId, Timestamp};

pub struct Webhook {
    context: Arc<Context>,
    outbox: Outbox,
}

impl Webhook {
    pub fn new(context: Arc<Context>) -> Self {
        Self { outbox: Outbox::new(context.clone()), context }
    }

    /// Queues a call. Does nothing if no webhook is configured.
    pub async fn queue(
        &self,
        tx: &mut Tx,
        kind: &str,
        data: impl Serialize,
        expires_at: Timestamp,
    ) -> Result<()> {
        if self.context.settings.webhook.is_none() {
            return Ok(());
        }
        let body = json!({"type": kind, "timestamp": self.context.now(), "data": data}).to_string();
        self.outbox.put(tx, CALL_WEBHOOK, &body, expires_at).await
    }

    /// Runs a [`CALL_WEBHOOK`] job. The ID is the same on every attempt, so that the receiver can
    /// discard duplicates.
    pub async fn call(&self, id: &MailId) -> Result<()> {
        let body: Option<String> = self.outbox.get(id).await?;
        if let Some((settings, body)) = self.context.settings.webhook.as_ref().zip(body) {
            let sent_at = self.context.now().seconds();
            let key = hmac::Key::new(hmac::HMAC_SHA256, settings.secret.get().expose_secret());
            let signature = hmac::sign(&key, format!("{id}.{sent_at}.{body}").as_bytes());
            let answer = HttpClient::for_operator_urls(&self.context.settings.outbound)?
                .send(Method::POST, &settings.url()?, |request| {
                    request
                        .header(CONTENT_TYPE, "application/json")
                        .header("webhook-id", &**id)
                        .header("webhook-timestamp", sent_at)
                        .header(
                            "webhook-signature",
                            format!("v1,{}", BASE64.encode(signature.as_ref())),
                        )
                        .body(body)
                })
                .await?;
            if !answer.status.is_success() {
                return Err(answer.refusal());
            }
        }
        self.outbox.remove(id).await
    }
}
