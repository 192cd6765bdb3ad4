//! Outgoing mail. A letter is queued in the transaction of the change that it is about, and a job
//! hands it to the SMTP server. So no reply waits on mail, or shows whether any was sent.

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

pub use self::email::Email;
pub use self::outbox::Outbox;
pub use self::webhook::Webhook;
use crate::error::{Code, Error, Result};
use crate::platform::config::MailSettings;
use crate::platform::context::Context;
use crate::platform::store::Tx;
use crate::types::{EmailAddress, MailId, Timestamp};

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Queued {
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

    /// A letter that is still unsent at `expires_at` is dropped, since its link or code is dead.
    pub async fn queue(
        &self,
        tx: &mut Tx,
        to: &EmailAddress,
        email: Email<'_>,
        expires_at: Timestamp,
    ) -> Result<()> {
        self.settings()?;
        self.outbox.put(tx, email.carrier(), &self.write(to, &email)?, expires_at).await
    }

    /// The job.
    pub async fn send(&self, id: &MailId) -> Result<()> {
        if let Some(queued) = self.outbox.get(id).await? {
            self.deliver(id, queued).await?;
        }
        self.outbox.remove(id).await
    }

    /// For a job of its own that must know when the mail server has taken the letter.
    pub async fn send_now(&self, to: &EmailAddress, email: &Email<'_>) -> Result<()> {
        self.deliver(&MailId::generate(), self.write(to, email)?).await
    }

    fn write(&self, to: &EmailAddress, email: &Email<'_>) -> Result<Queued> {
        let body = email.body(&self.context.settings.public_origin())?;
        Ok(Queued { to: to.clone(), subject: email.subject(), body })
    }

    async fn deliver(&self, id: &MailId, Queued { to, subject, body }: Queued) -> Result<()> {
        let MailSettings { url, from } = self.settings()?;
        // Letters are ASCII. Left to itself, lettre would fold a link that is over 76 characters.
        let body = body.replace('\n', "\r\n").into_bytes();
        let message = Message::builder()
            .from(from.clone())
            .to(Mailbox::new(None, to.parse().map_err(Error::internal)?))
            .subject(subject)
            // The same on each attempt, so that a mailbox can drop a repeat.
            .message_id(Some(format!("<{id}@{}>", from.email.domain())))
            .header(ContentType::TEXT_PLAIN)
            .body(Body::dangerous_pre_encoded(body, ContentTransferEncoding::SevenBit))
            .map_err(Error::internal)?;
        let transport: AsyncSmtpTransport<Tokio1Executor> =
            AsyncSmtpTransport::<Tokio1Executor>::from_url(url.get().expose_secret())
                .map_err(undelivered)?
                .build();
        let sent = tokio::time::timeout(PATIENCE, transport.send(message)).await;
        let late = |_| Error::new(Code::Unavailable, "the mail server did not answer in time");
        sent.map_err(late)?.map(drop).map_err(undelivered)
    }
}

/// A server's own words usually repeat the recipient, so only its code is kept.
fn undelivered(error: smtp::Error) -> Error {
    let message = match error.status() {
        Some(code) => format!("the mail server refused with {code}"),
        None if error.is_response() => "the mail server's answer is not SMTP".to_owned(),
        None => format!("cannot reach the mail server: {error}"),
    };
    Error::new(Code::Unavailable, message)
}
