//! `purser audit`

use std::path::PathBuf;

use clap::Subcommand;

use super::Host;
use crate::cli::terminal::{for_each_page, say, to_json};
use crate::error::{Error, Result};
use crate::platform::audit::Verdict;
use crate::platform::config::read_text;
use crate::policy::Server;

#[derive(Subcommand)]
pub enum Command {
    /// Check that no entry was changed, removed or reordered, and that the log was not truncated
    Verify {
        /// Also compare the log with a checkpoint that was exported earlier
        #[arg(long, value_name = "FILE")]
        checkpoint: Option<PathBuf>,
    },
    /// Print every entry, oldest first, as one JSON object per line
    Export {
        /// Print the latest signed checkpoint instead, to keep somewhere else
        #[arg(long)]
        checkpoint: bool,
    },
}

impl Command {
    pub async fn run(self, host: &Host) -> Result<()> {
        let (audit, permit) = (&host.context.audit, host.permit(Server)?);
        match self {
            Self::Verify { checkpoint } => {
                let exported = checkpoint.as_deref().map(read_text).transpose()?;
                match audit.verify(&permit, exported.as_deref()).await? {
                    intact @ Verdict::Intact { .. } => say(intact),
                    broken => Err(Error::setup(broken.to_string())),
                }
            }
            Self::Export { checkpoint: true } => {
                say(audit.export_checkpoint(&permit).await?.trim())
            }
            Self::Export { checkpoint: false } => {
                let fetch = async |request: &_| audit.export(&permit, request).await;
                for_each_page(fetch, |entries| {
                    entries.iter().try_for_each(|entry| say(to_json(entry)?))
                })
                .await
            }
        }
    }
}
