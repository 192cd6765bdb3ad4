//! Client commands: they talk to a server over HTTP, as any other program could.

pub mod bundle;
pub mod contact;
mod download;
pub mod incident;
pub mod login;
mod record;
mod show;

use clap::Args;
use secrecy::SecretString;

use crate::client::Client;
use crate::config::Origin;
use crate::error::Result;

#[derive(Args)]
pub struct Remote {
    /// The server's URL [default: the one signed in to]
    #[arg(long, global = true, value_name = "URL", env = "PURSER_SERVER", display_order = 90)]
    server: Option<Origin>,
}

impl Remote {
    /// `PURSER_TOKEN` takes the place of the saved sign-in. There is no flag for it, since
    /// arguments are visible to everyone on the machine.
    fn connect(&self) -> Result<Client> {
        let token = std::env::var("PURSER_TOKEN").ok().filter(|token| !token.trim().is_empty());
        Client::connect(self.server.clone(), token.map(|token| SecretString::from(token.trim())))
    }
}
