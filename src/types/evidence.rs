//! Types that describe evidence recordings, shared by the server and its clients.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Invalid, sql_as, string_type, text_enum};

text_enum! {
    MediaType {
        Audio = "audio",
        Video = "video",
        Location = "location",
        Metadata = "metadata",
    }
}

text_enum! {
    IncidentMode {
        Emergency = "emergency",
        InteractionRecord = "interaction_record",
        SafetyCheck = "safety_check",
        EvidenceNote = "evidence_note",
    }
}

impl IncidentMode {
    pub fn title(self) -> &'static str {
        match self {
            Self::Emergency => "Emergency",
            Self::InteractionRecord => "Encounter",
            Self::SafetyCheck => "Safety check",
            Self::EvidenceNote => "Note",
        }
    }
}

text_enum! {
    /// Whether a contact can play a recording, from the best case to the worst.
    Playback {
        Ready = "ready",
        /// The contact's key is not in the owner's verified list, so only some devices encrypt for it.
        Unlisted = "unlisted",
        KeyChanged = "key_changed",
        /// The recording's key was not wrapped for the contact.
        NoKey = "no_key",
        MetadataOnly = "metadata_only",
        AccountInactive = "account_inactive",
    }
}

/// A chunk's position in its stream, from 1 to 999,999. The limit comes from the six digits in a
/// chunk's file name in an evidence bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "i64")]
pub struct ChunkIndex(u32);

impl ChunkIndex {
    pub fn get(self) -> u32 {
        self.0
    }

    pub fn file_name(self, media_type: MediaType) -> String {
        format!("{media_type}_{:06}.enc", self.0)
    }
}

impl TryFrom<i64> for ChunkIndex {
    type Error = Invalid;

    fn try_from(number: i64) -> Result<Self, Invalid> {
        match u32::try_from(number) {
            Ok(index @ 1..=999_999) => Ok(Self(index)),
            _ => Err(Invalid::new("must be from 1 to 999999")),
        }
    }
}

impl FromStr for ChunkIndex {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.parse::<i64>().unwrap_or_default().try_into()
    }
}

impl fmt::Display for ChunkIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

sql_as!([] ChunkIndex, i64, |index: &ChunkIndex| i64::from(index.0), |number: i64| Ok(number.try_into()?));

string_type!(Sha256Hex);

impl FromStr for Sha256Hex {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        (text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .then(|| Self(text.to_ascii_lowercase().into()))
            .ok_or_else(|| Invalid::new("must be 64 hex digits"))
    }
}

string_type! {
    /// The last component of a Unix or Windows path, possibly empty. It is only displayed, and
    /// never used to open a file.
    FileName
}

impl FromStr for FileName {
    type Err = Invalid;

    fn from_str(path: &str) -> Result<Self, Invalid> {
        match path.rsplit(['/', '\\']).next().unwrap_or_default().trim() {
            "." | ".." => Ok(Self("".into())),
            name if name.chars().count() <= 255 && !name.contains(char::is_control) => {
                Ok(Self(name.into()))
            }
            _ => Err(Invalid::new("must end in a name of at most 255 printable characters")),
        }
    }
}

/// The chain-of-custody statement that the server signs for each evidence bundle. It lists the hash
/// of each manifest, and the manifests list the hash of each chunk.
#[derive(Serialize, Deserialize)]
pub struct Custody {
    pub iat: i64,
    pub incident_id: String,
    /// The SHA-256 hash of each manifest, keyed by the manifest's path in the bundle.
    pub manifests: BTreeMap<String, String>,
}

impl Custody {
    pub const FILE: &str = "custody.jws";
    /// The file that holds the escrowed key, present only in the bundle of a break-glass release.
    /// The custody statement signs this file's hash along with those of the manifests.
    pub const ESCROWED_KEY: &str = "escrowed-key.json";
}
