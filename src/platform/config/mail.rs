//! The settings for outgoing email and for registration.

use lettre::message::Mailbox;
use lettre::{AsyncSmtpTransport, Tokio1Executor};
use secrecy::SecretString;

use super::{Live, Source};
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
    /// Secret, because the URL may contain a password.
    pub url: Live<SecretString>,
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
    let malformed = Invalid::new(
        "must be smtps://user:password@host, smtp://user:password@host?tls=required or \
         smtp://host:port, with any punctuation in the password percent-encoded",
    );
    // An unescaped / ? or # in a password ends the host early, so part of the password would be
    // sent to the wrong host.
    let after_host = text.split_once("://").and_then(|(_, rest)| rest.split_once(['/', '?', '#']));
    match AsyncSmtpTransport::<Tokio1Executor>::from_url(text) {
        Ok(_) if after_host.is_none_or(|(_, rest)| !rest.contains('@')) => Ok(text.into()),
        Err(error) if error.is_tls() => {
            Err(Invalid::new(format!("needs TLS, which cannot be set up: {error}")))
        }
        _ => Err(malformed),
    }
}

fn mailbox(text: &str) -> Result<Mailbox, Invalid> {
    text.parse().map_err(|_| Invalid::new("must be an address, or Name <address>"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_password_that_would_change_the_host_is_refused() {
        assert!(super::smtp_url("smtp://u:p%40ss%2Fw@localhost:25").is_ok());
        assert!(super::smtp_url("smtp://u:p@ss/w@localhost:25").is_err());
        assert!(super::smtp_url("smtp://u:p@ss#w@localhost:25").is_err());
    }
}
