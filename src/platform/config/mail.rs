//! The settings for outgoing email and for registration.

use lettre::message::Mailbox;
use lettre::transport::smtp::SMTP_PORT;
use lettre::{AsyncSmtpTransport, Tokio1Executor};
use secrecy::SecretString;
use url::Url;

use super::values::{check_password_is_encoded, is_loopback_host};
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

/// Returns the URL in the form that the mail library takes.
fn smtp_url(text: &str) -> Result<SecretString, Invalid> {
    let malformed = || {
        Invalid::new(
            "must be smtps://user:password@host, smtp://user:password@host:587 or smtp://host:port, \
         optionally with ?tls=required, ?tls=opportunistic or ?tls=none",
        )
    };
    check_password_is_encoded(text, &[])?;
    let mut url = Url::parse(text).map_err(|_| malformed())?;
    let given =
        url.query_pairs().find(|(name, _)| name == "tls").map(|(_, mode)| mode.into_owned());
    match (url.scheme(), given.as_deref()) {
        ("smtp", Some("none")) => url.set_query(None),
        // The library would send the password unencrypted, even if the server offers STARTTLS.
        ("smtp", None) if url.password().is_some() => {
            let is_local = url.host_str().is_some_and(is_loopback_host);
            url.set_query(Some(if is_local { "tls=opportunistic" } else { "tls=required" }));
            url.set_port(url.port().or(Some(SMTP_PORT))).map_err(|()| malformed())?;
        }
        _ => {}
    }
    match AsyncSmtpTransport::<Tokio1Executor>::from_url(url.as_str()) {
        Ok(_) => Ok(url.as_str().into()),
        Err(error) if error.is_tls() => {
            Err(Invalid::new(format!("needs TLS, which cannot be set up: {error}")))
        }
        Err(_) => Err(malformed()),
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

    #[test]
    fn a_password_leaves_the_machine_unencrypted_only_on_request() {
        for (given, used) in [
            ("smtp://u:p@mail.test", "smtp://u:p@mail.test:25?tls=required"),
            ("smtp://u:p@mail.test:587?ssl=1", "smtp://u:p@mail.test:587?tls=required"),
            ("smtp://u:p@127.0.0.1:2525", "smtp://u:p@127.0.0.1:2525?tls=opportunistic"),
            ("smtp://u:p@mail.test?tls=none", "smtp://u:p@mail.test"),
            ("smtp://mail.test", "smtp://mail.test"),
        ] {
            assert_eq!(
                secrecy::ExposeSecret::expose_secret(&super::smtp_url(given).unwrap()),
                used
            );
        }
        assert!(super::smtp_url("smtp://u:p@mail.test?tls=no").is_err());
    }
}
