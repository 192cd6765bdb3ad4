//! Client commands: they talk to a server over HTTP, as any other program could.

pub mod break_glass;
pub mod bundle;
pub mod contact;
pub mod credential_helper;
mod download;
mod escalate;
pub mod incident;
pub mod login;
mod record;
mod show;

use std::path::PathBuf;

use clap::Args;
use secrecy::SecretString;

use crate::client::Client;
use crate::error::Result;
use crate::platform::config::Origin;

#[derive(Args)]
pub struct Remote {
    /// The server's URL [default: the server you are signed in to]
    #[arg(long, global = true, value_name = "URL", env = "PURSER_SERVER", display_order = 90)]
    server: Option<Origin>,
    #[command(flatten)]
    trust: Trust,
}

#[derive(Args)]
pub struct Trust {
    /// A PEM file with the server's private certificate authority [default: the one given at sign-in]
    #[arg(long, global = true, value_name = "FILE", env = "PURSER_CA_FILE", display_order = 92)]
    pub ca_file: Option<PathBuf>,
}

impl Remote {
    fn connect(&self) -> Result<Client> {
        Client::connect(self.server.clone(), self.trust.ca_file.as_deref(), token_in_environment())
    }
}

/// `PURSER_TOKEN` overrides the saved sign-in. There is no equivalent flag, because every user of
/// the machine can see a process's arguments.
pub fn token_in_environment() -> Option<SecretString> {
    let token = std::env::var("PURSER_TOKEN").ok().filter(|token| !token.trim().is_empty());
    token.map(|token| token.trim().into())
}
