//! What lets a test read like a story.

mod app;
pub mod authenticator;
mod browser;
mod evidence;
pub mod gate;
mod http;
mod images;
mod mail;
mod network;
mod pds;
mod people;
mod process;
mod terminal;

use std::time::Duration;

pub use app::TestApp;
pub use authenticator::Authenticator;
pub use browser::Browser;
pub use evidence::{Contact, MULTIPART, Recording, form, public_key, shared, unzip, wrapped_key};
pub use http::{Answer, Call, Caller, Site, Wire};
pub use images::*;
pub use mail::{Aiosmtpd, Letter, Sink};
pub use network::{Network, in_network};
pub use pds::{MockPds, Sailor, did_of, query_of};
pub use people::{PASSWORD, User, totp};
pub use process::{Home, Output, Process, run};
pub use serde_json::{Value, json};
pub use terminal::{Stage, Terminal, fingerprint_in, node};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(24 * 3600);

/// For what another process does in its own time. The deadline only keeps a failure from hanging.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    for _ in 0..1500 {
        if let Some(found) = attempt().await {
            return found;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("gave up waiting for {what}");
}
