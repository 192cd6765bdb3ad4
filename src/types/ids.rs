//! Typed IDs. Most are a prefix for the kind of object, such as `acct_`, and 120 random bits.

use std::str::FromStr;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE32_NOPAD;

use super::{Invalid, random, string_type};

/// The header in which a program sends the random key that identifies its device.
pub const DEVICE_HEADER: &str = "purser-device";

fn has_prefix(text: &str, prefix: &str) -> bool {
    text.strip_prefix(prefix)
        .is_some_and(|rest| rest.len() == 24 && rest.bytes().all(|b| b.is_ascii_alphanumeric()))
}

macro_rules! ids {
    ($($name:ident = $prefix:literal $(| $fixed:literal)?,)*) => {$(
        string_type!($name);

        impl $name {
            #[allow(dead_code, reason = "some IDs are only ever derived from a seed")]
            pub fn generate() -> Self {
                Self(format!("{}{}", $prefix, random::text::<15>()).into())
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                if has_prefix(text, $prefix) $(|| text == $fixed)? {
                    Ok(Self(text.into()))
                } else {
                    Err(Invalid::new(concat!("must be a whole ID: ", $prefix, " and 24 more characters")))
                }
            }
        }
    )*};
}

ids! {
    AccountId = "acct_",
    SessionId = "ses_",
    TokenId = "tok_",
    CrewId = "crew_" | "allow-all",
    BarredId = "bar_",
    GrantId = "grant_",
    TeamId = "team_",
    MemberId = "tmem_",
    RepositoryId = "repo_",
    ResourceId = "res_",
    RoleGrantId = "rgr_",
    JobId = "job_",
    MailId = "mail_",
    PasskeyId = "pk_",
    IncidentId = "inc_",
    StreamId = "str_",
    ChunkId = "chk_",
    CheckinId = "cin_",
    LinkId = "itk_",
    RelationshipId = "tcr_",
    ContactId = "ctc_",
    PublicKeyId = "key_",
    SharingGrantId = "sgr_",
    WrappedKeyId = "wkey_",
    ReleaseId = "rel_",
    DeviceId = "dev_",
    SealedKeyId = "skey_",
    InvitationId = "cinv_",
}

string_type! {
    /// A random value from which a recording client and the server derive the same ID. The client
    /// can therefore encrypt while offline, and a retried request creates no duplicate.
    IdSeed
}

impl FromStr for IdSeed {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        ((16..=128).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()))
            .then(|| Self(text.into()))
            .ok_or_else(|| Invalid::new("must be 16 to 128 random visible ASCII characters"))
    }
}

impl IdSeed {
    pub fn incident_id(&self, owner: &AccountId) -> IncidentId {
        IncidentId(format!("inc_{}", self.derive_suffix(owner)).into())
    }

    pub fn invitation_id(&self, owner: &AccountId) -> InvitationId {
        InvitationId(format!("cinv_{}", self.derive_suffix(owner)).into())
    }

    pub fn stream_id(&self, incident: &IncidentId) -> StreamId {
        StreamId(format!("str_{}", self.derive_suffix(incident)).into())
    }

    /// Derives an ID suffix by hashing the seed with the parent's ID, so that a client cannot
    /// choose a seed that produces another user's ID.
    fn derive_suffix(&self, parent: &str) -> String {
        let hash = digest(&SHA256, format!("PurserId:v1\n{parent}\n{self}\n").as_bytes());
        BASE32_NOPAD.encode(hash.as_ref()).to_ascii_lowercase().chars().take(24).collect()
    }
}

impl CrewId {
    /// The fixed ID of the wildcard membership record that makes every account a member. The record
    /// exists only while the `hold.allow_all_crew` setting is on.
    pub fn allow_all() -> Self {
        Self("allow-all".into())
    }
}

string_type! {
    /// The ID of a blob upload. It is a UUID because the OCI Distribution specification requires
    /// one.
    UploadId
}

impl UploadId {
    pub fn generate() -> Self {
        Self::from_hash(&random::bytes::<16>())
    }

    pub fn from_hash(hash: &[u8]) -> Self {
        let bytes = hash.first_chunk().copied().unwrap_or_default();
        Self(uuid::Builder::from_random_bytes(bytes).into_uuid().to_string().into())
    }
}

impl FromStr for UploadId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let uuid = uuid::Uuid::try_parse(text).map_err(|_| Invalid::new("must be a UUID"))?;
        Ok(Self(uuid.to_string().into()))
    }
}
