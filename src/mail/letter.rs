//! Every letter that the server sends. They are plain text, and hold nobody's own words.

use askama::Template;
use secrecy::{ExposeSecret, SecretString};

use crate::config::Origin;
use crate::error::{Error, Result};
use crate::types::Username;

pub enum Letter<'a> {
    Code { username: &'a Username, code: &'a str },
    PdsCode { username: &'a Username, code: &'a str },
    Verify { username: &'a Username, token: &'a SecretString, is_repeat: bool },
    UsernameTaken { username: &'a Username },
    AlreadyRegistered { username: &'a Username },
    Invitation { username: &'a Username, url: &'a SecretString },
}

#[derive(Template)]
#[template(path = "mail/letter.txt")]
struct Text<'a> {
    letter: &'a Letter<'a>,
    origin: &'a Origin,
}

impl Letter<'_> {
    pub(super) fn subject(&self) -> &'static str {
        match self {
            Self::Code { .. } => "Your Purser code",
            Self::PdsCode { .. } => "Your code for signing in",
            Self::Verify { .. } => "Confirm your email address for Purser",
            Self::UsernameTaken { .. } => "Choose another username for Purser",
            Self::AlreadyRegistered { .. } => "You already have a Purser account",
            Self::Invitation { .. } => "Choose your password for Purser",
        }
    }

    pub(super) fn body(&self, origin: &Origin) -> Result<String> {
        let text = Text { letter: self, origin }.render().map_err(Error::internal)?;
        // A checkout with Windows line ends must give the same letter.
        Ok(text.replace('\r', "").trim().to_owned() + "\n")
    }
}
