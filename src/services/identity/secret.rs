//! Opaque tokens: 256 random bits behind a prefix, shown once and stored as a hash.

use aws_lc_rs::digest::{SHA256, digest};
use secrecy::SecretString;

use crate::policy::Carrier;
use crate::types::random;

const RANDOM_LENGTH: usize = 52;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Session(Carrier),
    AccessToken,
    ViewerLink,
    MailedLink,
    DeviceCode,
}

impl Kind {
    const ALL: [Self; 7] = [
        Self::AccessToken,
        Self::Session(Carrier::Bearer),
        Self::Session(Carrier::PortalCookie),
        Self::Session(Carrier::DashboardCookie),
        Self::ViewerLink,
        Self::MailedLink,
        Self::DeviceCode,
    ];

    fn prefix(self) -> &'static str {
        match self {
            Self::Session(Carrier::Bearer) => "purs_",
            Self::Session(Carrier::PortalCookie) => "purc_",
            Self::Session(Carrier::DashboardCookie) => "pura_",
            // It names a family of refresh tokens, and is not among `ALL`: alone it opens nothing.
            Self::Session(Carrier::Jwt) => "purr_",
            Self::AccessToken => "pur_",
            Self::ViewerLink => "purv_",
            Self::MailedLink => "purm_",
            Self::DeviceCode => "purd_",
        }
    }

    pub fn generate(self) -> SecretString {
        format!("{}{}", self.prefix(), random::text::<32>()).into()
    }

    /// By its shape alone.
    pub fn of(secret: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| {
            secret.strip_prefix(kind.prefix()).is_some_and(|rest| rest.len() == RANDOM_LENGTH)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hash([u8; 32]);

impl Hash {
    pub fn of(secret: &str) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(digest(&SHA256, secret.as_bytes()).as_ref());
        Self(hash)
    }

    pub fn column(self) -> Vec<u8> {
        self.0.to_vec()
    }
}
