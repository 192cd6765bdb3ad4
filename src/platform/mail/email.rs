//! Every email that the server sends. Emails are plain text, and contain no free text from users.

use askama::Template;
use secrecy::{ExposeSecret, SecretString};

use super::{SEND_ALERT, SEND_MAIL};
use crate::error::{Error, Result};
use crate::platform::config::Origin;
use crate::platform::jobs::JobKind;
use crate::types::{MailId, ReasonCode, Timestamp, Username};

pub enum Email<'a> {
    Code {
        username: &'a Username,
        code: &'a str,
    },
    PdsCode {
        username: &'a Username,
        code: &'a str,
    },
    Verify {
        username: &'a Username,
        token: &'a SecretString,
        is_repeat: bool,
    },
    UsernameTaken {
        username: &'a Username,
    },
    AlreadyRegistered {
        username: &'a Username,
    },
    Invitation {
        username: &'a Username,
        url: &'a SecretString,
    },
    AddressCode {
        username: &'a Username,
        code: &'a str,
    },
    KeyChanged {
        contact: &'a Username,
    },
    Reminder {
        fires_at: Timestamp,
        url: &'a str,
    },
    /// To a contact. `is_missed` is false if the owner asked for them to be alerted at once.
    Alert {
        owner: &'a Username,
        contact: &'a Username,
        /// When the check-in was due, or else when the alarm was raised.
        at: Timestamp,
        is_missed: bool,
        url: &'a str,
    },
    /// To the owner.
    Alerted {
        contacts: usize,
        mailed: usize,
        url: &'a str,
    },
    ReleaseRequested {
        started_at: Timestamp,
        reason: &'a ReasonCode,
        opens_at: Timestamp,
        token: &'a SecretString,
    },
    Released {
        started_at: Timestamp,
        url: &'a str,
    },
}

#[derive(Template)]
#[template(path = "mail/email.txt")]
struct Text<'a> {
    email: &'a Email<'a>,
    origin: &'a Origin,
}

fn in_utc(time: &Timestamp) -> String {
    time.format("%H:%M UTC on %-d %B %Y")
}

impl Email<'_> {
    pub(super) fn subject(&self) -> String {
        let fixed = match self {
            Self::Code { .. } => "Your Purser code",
            Self::PdsCode { .. } => "Your code for signing in",
            Self::Verify { .. } => "Confirm your email address for Purser",
            Self::UsernameTaken { .. } => "Choose another username for Purser",
            Self::AlreadyRegistered { .. } => "You already have a Purser account",
            Self::Invitation { .. } => "Choose your password for Purser",
            Self::AddressCode { .. } => "Confirm where your Purser alerts go",
            Self::KeyChanged { contact } => return format!("Verify the new key of {contact}"),
            Self::Reminder { .. } => "Are you safe? Check in now",
            Self::Alert { owner, is_missed: true, .. } => {
                return format!("{owner} missed a safety check-in");
            }
            Self::Alert { owner, .. } => return format!("{owner} may need your help"),
            Self::Alerted { .. } => "Your incident has escalated",
            Self::ReleaseRequested { .. } => "Someone asks to open your recording",
            Self::Released { .. } => "Your recording was released",
        };
        fixed.to_owned()
    }

    pub(super) fn job_kind(&self) -> JobKind<MailId> {
        match self {
            Self::Reminder { .. }
            | Self::Alert { .. }
            | Self::Alerted { .. }
            | Self::Released { .. } => SEND_ALERT,
            _ => SEND_MAIL,
        }
    }

    pub(super) fn body(&self, origin: &Origin) -> Result<String> {
        let text = Text { email: self, origin }.render().map_err(Error::internal)?;
        // The template has `\r` in it if the source was checked out with Windows line endings.
        Ok(text.replace('\r', "").trim().to_owned() + "\n")
    }
}
