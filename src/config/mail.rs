//! Where mail goes, and who may register.

use lettre::message::Mailbox;
use lettre::{AsyncSmtpTransport, Tokio1Executor};
use secrecy::SecretString;

use super::Source;
use crate::error::{Error, Result};
use crate::types::{Invalid, text_enum};

text_enum! {
    RegistrationMode {
        Disabled = "disabled",
        AdminOnly = "admin_only",
        Open = "open",
        Paid = "paid",
    }
}

#[derive(Debug)]
pub struct MailSettings {
    /// It may hold a password.
    pub url: SecretString,
    pub from: Mailbox,
}

impl MailSettings {
    pub(super) fn read(source: &mut Source) -> Result<Option<Self>> {
        match (source.secret("mail.url", smtp_url)?, source.one("mail.from", mailbox)?) {
            (Some(url), Some(from)) => Ok(Some(Self { url, from })),
            (Some(_), None) => Err(Error::setup("mail.url needs mail.from, the sender's address")),
            (None, _) => Ok(None),
        }
    }
}

fn smtp_url(text: &str) -> Result<SecretString, Invalid> {
    let checked = AsyncSmtpTransport::<Tokio1Executor>::from_url(text);
    checked.map(|_| text.into()).map_err(|error| match error.is_tls() {
        true => Invalid::new(format!("needs TLS, which cannot be set up: {error}")),
        false => Invalid::new(
            "must be smtps://user:password@host, smtp://user:password@host?tls=required or \
             smtp://host:port, with any punctuation in the password percent-encoded",
        ),
    })
}

fn mailbox(text: &str) -> Result<Mailbox, Invalid> {
    text.parse().map_err(|_| Invalid::new("must be an address, or Name <address>"))
}
