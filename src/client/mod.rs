//! The API client behind the command line, and the only Rust code that handles media keys or
//! plaintext. It trusts the server only to store and deliver data.
//!
//! - A *media key* encrypts an incident's chunks. To *wrap* a media key is to encrypt it for one
//!   recipient's public key.
//! - A *pin* is a public key that this machine has saved as trusted.
//! - A *bundle* is a ZIP download of encrypted chunks, with manifests that the server signs.
//! - An *export* is a ZIP of decrypted media, with the bundle that the media comes from.

mod api;
mod backups;
mod bundle;
mod connection;
mod contacts;
pub mod crypto;
mod device_flow;
pub mod docker;
mod download;
mod escalation;
mod home;
mod own_key;
mod recorder;
pub mod records;
mod report;
mod salvage;
mod sharing;
mod stream_file;
mod verified_list;
pub mod webm;
mod wrapped_keys;

pub use self::api::{Api, ApiError};
pub use self::backups::make_escrow_key;
pub use self::bundle::{Bundle, Export, KeySet, StreamReport};
pub use self::connection::Client;
pub use self::crypto::{MediaKey, PublicKey};
pub use self::device_flow::{Approval, DeviceFlow, label_with_hostname};
pub use self::download::Source;
pub use self::home::{DeviceToken, Home, SignIn};
pub use self::own_key::OwnKey;
pub use self::recorder::{ChunkLimits, Input, RecordingPlan};
pub use self::report::Reporter;
pub use self::sharing::ShareOptions;
pub use self::wrapped_keys::WrappedKeys;
