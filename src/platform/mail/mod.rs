//! Outgoing email. An email is queued in the transaction of the change that it reports, and a job then
//! sends it. So an HTTP response never waits for the mail server, and its timing does not reveal
//! whether an email was sent.

mod email;
mod outbox;
mod webhook;

use std::sync::Arc;
use std::time::Duration;

use lettre::message::header::{ContentTransferEncoding, ContentType};
use lettre::message::{Body, Mailbox};
use lettre::transport::smtp;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};

pub use self::email::{AlertCause, Email};
pub use self::outbox::Outbox;
pub use self::webhook::Webhook;
use crate::error::{Code, Error, Result};
use crate::platform::config::MailSettings;
use crate::platform::context::Context;
use crate::platform::jobs::{JobKind, Lane, Retry};
use crate::platform::store::Tx;
use crate::types::{EmailAddress, MailId, Timestamp};

pub const SEND_MAIL: JobKind<MailId> = JobKind::new("send_mail", Lane::Mail, Retry::Exponential);
pub const SEND_ALERT: JobKind<MailId> = JobKind::new("send_alert", Lane::Alerts, Retry::Urgent);
pub const CALL_WEBHOOK: JobKind<MailId> =
    JobKind::new("call_webhook", Lane::Webhook, Retry::Urgent);

const SMTP_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct RenderedEmail {
    to: EmailAddress,
    subject: String,
    body: String,
}

#[derive(Clone)]
pub struct Mail {
    context: Arc<Context>,
    outbox: Outbox,
}

impl Mail {
    pub fn new(context: Arc<Context>) -> Self {
        Self { outbox: Outbox::new(context.clone()), context }
    }

    pub fn settings(&self) -> Result<&MailSettings> {
        self.context.settings.mail.as_ref().ok_or_else(|| {
            let message = "this server cannot send mail; its operator has not set mail.url";
            Error::new(Code::MailUnavailable, message)
        })
    }

    /// An email that is still unsent at `expires_at` is dropped, because its link or code has expired.
    pub async fn queue(
        &self,
        tx: &mut Tx,
        to: &EmailAddress,
        email: Email<'_>,
        expires_at: Timestamp,
    ) -> Result<()> {
        self.settings()?;
        self.outbox.put(tx, email.job_kind(), &self.render(to, &email)?, expires_at).await
    }

    /// Runs a [`SEND_MAIL`] or [`SEND_ALERT`] job.
    pub async fn send(&self, id: &MailId) -> Result<()> {
        if let Some(queued) = self.outbox.get(id).await? {
            self.deliver(id, queued).await?;
        }
        self.outbox.remove(id).await
    }

    /// Sends without queueing, for a job that must know when the mail server accepted the email.
    pub async fn send_now(&self, to: &EmailAddress, email: &Email<'_>) -> Result<()> {
        self.deliver(&MailId::generate(), self.render(to, email)?).await
    }

    fn render(&self, to: &EmailAddress, email: &Email<'_>) -> Result<RenderedEmail> {
        let body = email.body(&self.context.settings.public_origin())?;
        Ok(RenderedEmail {
            to: to.clone(),
            subject: email.subject(&self.context.settings.display_name),
            body,
        })
    }

    async fn deliver(
        &self,
        id: &MailId,
        RenderedEmail { to, subject, body }: RenderedEmail,
    ) -> Result<()> {
        let MailSettings { url, from } = self.settings()?;
        // An ASCII body is sent unencoded, because lettre's encoding would split a link that is longer
        // than 76 characters, and some readers show the raw text.
        let body = match body.is_ascii() {
            true => Body::dangerous_pre_encoded(
                body.replace('\n', "\r\n").into_bytes(),
                ContentTransferEncoding::SevenBit,
            ),
            false => Body::new(body),
        };
        let message = Message::builder()
            .from(from.clone())
            .to(Mailbox::new(None, to.parse().map_err(Error::internal)?))
            .subject(subject)
            // The ID is the same on every attempt, so that the recipient can discard duplicates.
            .message_id(Some(format!("<{id}@{}>", from.email.domain())))
            .header(ContentType::TEXT_PLAIN)
            .body(body)
            .map_err(Error::internal)?;
        let transport: AsyncSmtpTransport<Tokio1Executor> =
            AsyncSmtpTransport::<Tokio1Executor>::from_url(url.get().expose_secret())
                .map_err(undelivered)?
                .build();
        let sent = tokio::time::timeout(SMTP_TIMEOUT, transport.send(message)).await;
        let late = |_| Error::new(Code::Unavailable, "the mail server did not answer in time");
        sent.map_err(late)?.map(drop).map_err(undelivered)
    }
}

/// Keeps only the SMTP status code, because the server's message usually contains the recipient's address.
fn undelivered(error: smtp::Error) -> Error {
    let message = match error.status() {
        Some(code) => format!("the mail server refused with {code}"),
        None if error.is_response() => "the mail server's answer is not SMTP".to_owned(),
        None => format!("cannot reach the mail server: {error}"),
    };
    Error::new(Code::Unavailable, message)
}
