//! `purser break-glass`

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::Remote;
use super::bundle::{BundleArgs, report};
use super::contact::read_fingerprint;
use crate::cli::terminal::{ask_secret, read_new_secret, say};
use crate::client::{Reporter, make_escrow_key};
use crate::error::Result;
use crate::types::IncidentId;

#[derive(Args)]
pub struct BreakGlass {
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create the escrow key in a new, passphrase-protected file. Do not run this on the server
    Keygen { file: PathBuf },
    /// Decrypt a release with the escrow key. This needs no network
    Unwrap {
        #[command(flatten)]
        subject: BundleArgs,
        /// The file that `keygen` made
        #[arg(long, value_name = "FILE")]
        escrow_key: PathBuf,
        /// The folder to write to
        #[arg(long, short, value_name = "DIR")]
        output: PathBuf,
    },
    /// Allow two admins to release one of your incidents, unless you veto in time
    OptIn {
        id: IncidentId,
        /// The escrow key's fingerprint, as given by the operator. Prompted for if omitted
        #[arg(long)]
        fingerprint: Option<String>,
    },
    /// Withdraw an opt-in, and veto any open request
    OptOut { id: IncidentId },
    /// Refuse the open request to release one of your incidents
    Veto { id: IncidentId },
}

impl BreakGlass {
    pub async fn run(self) -> Result<()> {
        let connect = || self.remote.connect();
        match self.command {
            Command::Keygen { file } => {
                let key = make_escrow_key(&file, &|| read_new_secret("passphrase"))?;
                say(format!(
                    "# fingerprint: {}\nbreak_glass.escrow_public_key = \"{key}\"",
                    key.fingerprint()
                ))
            }
            Command::Unwrap { subject, escrow_key, output } => {
                let (mut bundle, reporter) =
                    (subject.open_to_decrypt(&self.remote).await?, Reporter::new());
                let key =
                    bundle.unwrap_escrowed_key(&escrow_key, &|| ask_secret("Passphrase: "))?;
                let written = bundle.decrypt(&[key], &output, true, &reporter)?;
                report(&bundle, &written, &reporter)
            }
            Command::OptIn { id, fingerprint } => {
                connect()?
                    .opt_in(&id, &read_fingerprint("The escrow key's fingerprint: ", fingerprint)?)
                    .await?;
                say("two admins can now ask for it; you would be mailed, and could veto")
            }
            Command::OptOut { id } => {
                connect()?.api.delete(&format!("/v1/incidents/{id}/escrow")).await?;
                say("it can no longer be released")
            }
            Command::Veto { id } => {
                connect()?
                    .api
                    .post::<Value>(&format!("/v1/incidents/{id}/escrow/veto"), json!({}))
                    .await?;
                say("the request is vetoed")
            }
        }
    }
}
