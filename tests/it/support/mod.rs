//! What lets a test read like a story.

mod app;
pub mod authenticator;
mod browser;
mod certificates;
mod database;
mod escalation;
mod evidence;
pub mod gate;
mod html;
mod http;
mod images;
mod joining;
mod mail;
mod network;
mod pds;
mod people;
mod process;
mod relay;
mod signer;
mod terminal;
mod workload;

use std::time::Duration;

pub use app::TestApp;
pub use authenticator::Authenticator;
pub use browser::Browser;
pub use escalation::{BREAK_GLASS, WAITING_PERIOD, escrowed_key};
pub use evidence::{Contact, MULTIPART, Recording, form, public_key, shared, unzip, wrapped_key};
pub use html::HtmlForm;
pub use http::{Answer, Call, Caller, Site, Wire};
pub use images::*;
pub use joining::*;
pub use mail::{Aiosmtpd, ReceivedEmail, Sink};
pub use network::{Network, in_network};
pub use pds::{MockPds, Sailor, did_of, query_of};
pub use people::{PASSWORD, User, totp};
pub use process::{Home, NO_BUCKET, Output, Process, files_under, run};
pub use relay::{Fault, Relay};
pub use serde_json::{Value, json};
pub use signer::{SIGNS, Signer};
pub use terminal::{Stage, Terminal, fingerprint_in, node};
pub use workload::{Installation, Workload};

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

/// Bytes in which no stretch repeats, so that a misplaced chunk shows.
pub fn noise(length: usize) -> Vec<u8> {
    let mut state = 1_u32;
    let next = || {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        state.to_be_bytes()[0]
    };
    std::iter::repeat_with(next).take(length).collect()
}

/// For a real server, which has the real time.
#[expect(clippy::disallowed_methods, reason = "no clock is injected into another process")]
pub fn unix_seconds() -> u64 {
    std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap().as_secs()
}
