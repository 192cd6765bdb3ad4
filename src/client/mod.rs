//! The command line's side of the API, and the only Rust that ever holds a media key or plaintext.
//! It trusts the server to store and deliver, and with nothing else.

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
mod joined;
mod own_key;
mod recorder;
pub mod records;
mod report;
mod salvage;
mod sharing;
mod wrapped_keys;

pub use self::api::{Api, Refusal};
pub use self::backups::make_escrow_key;
pub use self::bundle::{Bundle, KeySet, StreamReport};
pub use self::connection::Client;
pub use self::crypto::{MediaKey, PublicKey};
pub use self::device_flow::{Approval, DeviceFlow, on_this_machine};
pub use self::download::Source;
pub use self::home::{Home, SignIn};
pub use self::own_key::OwnKey;
pub use self::recorder::{Cutting, Input, Plan};
pub use self::report::Reporter;
pub use self::sharing::Terms;
pub use self::wrapped_keys::WrappedKeys;
