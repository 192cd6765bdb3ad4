//! Every email that the server sends. Emails are plain text, and the only text in them that
//! a user chose is a name.

use askama::Template;
use secrecy::{ExposeSecret, SecretString};

use super::{SEND_ALERT, SEND_MAIL};
use crate::error::{Error, Result};
use crate::platform::config::Origin;
use crate::platform::jobs::JobKind;
use crate::types::{LocalTime, MailId, Playback, ReasonCode, Username};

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
    RegisterAgain,
    PasswordReset {
        username: &'a Username,
        token: &'a SecretString,
        /// Whether second-factor codes go to the same address, and so will stop.
        ends_email_codes: bool,
    },
    AddressChanged {
        username: &'a Username,
    },
    AccountAddressCode {
        username: &'a Username,
        code: &'a str,
    },
    Invitation {
        username: &'a Username,
        url: &'a SecretString,
    },
    AddressCode {
        username: &'a Username,
        code: &'a str,
    },
    /// To someone who was invited by username. They have not agreed to hear from the owner, so the email
    /// does not use the owner's display name.
    ContactInvitation {
        owner: &'a Username,
    },
    ContactJoined {
        contact: &'a str,
    },
    KeyChanged {
        contact: &'a str,
    },
    Shared {
        owner: &'a str,
        url: &'a str,
    },
    Reminder {
        fires_at: LocalTime<'a>,
        /// The number of contacts who would be emailed.
        mailed: usize,
        url: &'a str,
    },
    /// To a contact.
    Alert {
        owner: &'a str,
        cause: AlertCause<'a>,
        /// `None` for a timer without a recording.
        playback: Option<Playback>,
        /// Whether the contact's passkey or recovery phrase can restore their key.
        has_sealed_key: bool,
        url: &'a str,
    },
    /// To the owner. It names nobody, because the owner's mail may be on a phone that was taken.
    Alerted {
        is_practice: bool,
        contacts: usize,
        mailed: usize,
        /// `None` for a timer without a recording.
        able_to_play: Option<usize>,
        url: &'a str,
    },
    ReleaseRequested {
        started_at: LocalTime<'a>,
        reason: &'a ReasonCode,
        opens_at: LocalTime<'a>,
        token: &'a SecretString,
    },
    Released {
        started_at: LocalTime<'a>,
        url: &'a str,
    },
}

#[derive(Clone, Copy)]
pub enum AlertCause<'a> {
    Practice,
    MissedCheckin {
        due_at: LocalTime<'a>,
    },
    /// The owner asked for an immediate alert. `arrived_at` is set if the device was offline at first.
    Request {
        started_at: LocalTime<'a>,
        arrived_at: Option<LocalTime<'a>>,
    },
}

#[derive(Template)]
#[template(path = "mail/email.txt")]
struct Text<'a> {
    email: &'a Email<'a>,
    origin: &'a Origin,
}

impl Email<'_> {
    pub(super) fn subject(&self, server: &str) -> String {
        let subject = match self {
            Self::Code { .. } => &format!("Your {server} code"),
            Self::PdsCode { .. } => "Your code for signing in",
            Self::Verify { .. } | Self::AccountAddressCode { .. } => {
                &format!("Confirm your email address for {server}")
            }
            Self::UsernameTaken { .. } => &format!("Choose another username for {server}"),
            Self::AlreadyRegistered { .. } => &format!("You already have a {server} account"),
            Self::AddressChanged { .. } => {
                &format!("Your {server} account no longer has this address")
            }
            Self::RegisterAgain => &format!("Register again for {server}"),
            Self::PasswordReset { .. } => &format!("Reset your {server} password"),
            Self::Invitation { .. } => &format!("Your invitation to {server}"),
            Self::AddressCode { .. } => &format!("Confirm where your {server} alerts go"),
            Self::ContactInvitation { owner } => {
                return format!("{owner} asks you to be a trusted contact");
            }
            Self::ContactJoined { contact } => {
                return format!("{contact} is now your trusted contact");
            }
            Self::KeyChanged { contact } => return format!("Verify the new key of {contact}"),
            Self::Shared { owner, .. } => return format!("{owner} shared something with you"),
            Self::Reminder { .. } => "Are you safe? Check in now",
            Self::Alert { owner, cause, .. } => {
                return match cause {
                    AlertCause::Practice => {
                        format!("Practice alert from {owner}: no help is needed")
                    }
                    AlertCause::MissedCheckin { .. } => format!("{owner} missed a safety check-in"),
                    AlertCause::Request { .. } => format!("{owner} may need your help"),
                };
            }
            Self::Alerted { is_practice: true, .. } => "Your practice alert",
            Self::Alerted { .. } => "Your incident has escalated",
            Self::ReleaseRequested { .. } => "Someone asks to open your recording",
            Self::Released { .. } => "Your recording was released",
        };
        subject.to_owned()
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
