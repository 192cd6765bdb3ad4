//! What the server and its clients both say about a recording.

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

/// From 1 to 999,999, the six digits of a chunk's name in a bundle.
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
    /// The last part of a path from any system, or nothing. It is shown, and never opened.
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

/// What the server signs into each bundle. The manifests in turn hold every chunk's hash.
#[derive(Serialize, Deserialize)]
pub struct Custody {
    pub iat: i64,
    pub incident_id: String,
    /// The SHA-256 of each manifest, by its path in the bundle.
    pub manifests: BTreeMap<String, String>,
}

impl Custody {
    pub const FILE: &str = "custody.jws";
    /// Only a break-glass release has it. It is signed as a manifest is.
    pub const ESCROWED_KEY: &str = "escrowed-key.json";
    pub const AUDIENCE: &str = "purser:custody";
}
