//! Value types shared by every layer. Each type validates its input when it is parsed, so code that
//! receives a value does not need to check it again.

mod counted;
mod dids;
mod digest;
mod email;
mod evidence;
mod free_text;
mod ids;
mod image_reference;
pub mod json;
mod listing;
mod names;
mod page;
pub mod pasted;
mod profile;
pub mod random;
mod recipient_key;
mod signing;
mod tags;
mod terms;
mod text;
mod time;
mod verified_list;

pub use counted::{counted, exact_span};
pub use dids::{AtIdentifier, Did, Handle, HandlePattern, HandleStatus, is_dns_label};
pub use digest::{Algorithm, Digest, Hasher};
pub use email::{EmailAddress, LoginName};
pub use evidence::{ChunkIndex, Custody, FileName, IncidentMode, MediaType, Playback, Sha256Hex};
pub use free_text::{JsonObject, Label, Markdown, Opaque, ReasonCode, Text};
pub use ids::{
    AccountId, BarredId, CheckinId, ChunkId, ContactId, CrewId, DEVICE_HEADER, DeviceId, GrantId,
    IdSeed, IncidentId, InvitationId, JobId, LinkId, MailId, MemberId, PasskeyId, PublicKeyId,
    RelationshipId, ReleaseId, RepositoryId, ResourceId, RoleGrantId, SealedKeyId, SessionId,
    SharingGrantId, StreamId, TeamId, TokenId, UploadId, WrappedKeyId,
};
pub use image_reference::ImageReference;
pub use json::reveal;
pub use listing::{Direction, Listing, MAX_COUNTED, SearchText, Total};
pub use names::{NamePattern, NamespaceName, RepositoryName, TeamName, Username};
pub use page::{Cursor, Page, PageRequest, Prefix};
pub use profile::{DisplayName, LocalTime, ZoneName};
pub use recipient_key::{RecipientKey, WRAPPING_ALGORITHM, from_base64};
pub use signing::{KeyName, PublicKey, SigningKey, SigningKeys};
pub use tags::{Tag, TagPatterns};
pub use terms::{RoleName, Term, fits, likely_meant};
pub use text::{Flag, Invalid, Set, Yes};
pub(crate) use text::{sql_as, string_type, text_enum, text_type};
pub use time::{Expiry, Timestamp, given};
pub use verified_list::{ListedContact, VerifiedList};

/// Returns a proptest configuration with a fixed seed, so that failures are reproducible.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases: 512,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    }
}
