//! Opaque secrets: a prefix that identifies the kind, then 256 random bits. A secret is shown once,
//! and only its hash is stored.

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
    ContactInvitation,
}

impl Kind {
    const ALL: [Self; 8] = [
        Self::AccessToken,
        Self::Session(Carrier::Bearer),
        Self::Session(Carrier::PortalCookie),
        Self::Session(Carrier::DashboardCookie),
        Self::ViewerLink,
        Self::MailedLink,
        Self::DeviceCode,
        Self::ContactInvitation,
    ];

    fn prefix(self) -> &'static str {
        match self {
            Self::Session(Carrier::Bearer) => "purs_",
            Self::Session(Carrier::PortalCookie) => "purc_",
            Self::Session(Carrier::DashboardCookie) => "pura_",
            // This secret identifies a family of refresh tokens. It is left out of `ALL` because it
            // is not a valid credential by itself.
            Self::Session(Carrier::Jwt) => "purr_",
            Self::AccessToken => "pur_",
            Self::ViewerLink => "purv_",
            Self::MailedLink => "purm_",
            Self::DeviceCode => "purd_",
            Self::ContactInvitation => "puri_",
        }
    }

    pub fn generate(self) -> SecretString {
        format!("{}{}", self.prefix(), random::text::<32>()).into()
    }

    /// Returns a secret's kind, judging only by its prefix and length.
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
