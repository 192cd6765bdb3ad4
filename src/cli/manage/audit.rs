//! `purser audit`

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use serde_json::json;

use super::Manage;
use super::reply::Reply;
use super::server::{Path, Server};
use crate::cli::terminal::{note, say, to_json};
use crate::error::{Error, Result};
use crate::platform::audit::Verdict;
use crate::platform::config::read_text;
use crate::policy;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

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
        #[arg(long, conflicts_with_all = ["cursor", "follow"])]
        checkpoint: bool,
        /// Start after the entry that has this `sequence`
        #[arg(long, visible_alias = "after", value_name = "SEQUENCE", default_value = "0")]
        cursor: u64,
        /// Keep printing new entries until interrupted
        #[arg(long, short)]
        follow: bool,
    },
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        match self {
            Self::Verify { checkpoint } => verify(server, checkpoint).await,
            Self::Export { checkpoint: true, .. } => {
                let host = server.host_only()?;
                let checkpoint =
                    host.context.audit.export_checkpoint(&host.permit(policy::Server)?).await?;
                server.print(&json!({"checkpoint": checkpoint.trim()}), checkpoint.trim())
            }
            Self::Export { cursor, follow, .. } => export(server, cursor, follow).await,
        }
    }
}

async fn verify(server: &Server<'_>, checkpoint: Option<PathBuf>) -> Result<()> {
    let (is_intact, verdict) = if server.host().is_none() && checkpoint.is_none() {
        let check = server.post(&Path::Private("/audit/verify".into()), json!({})).await?;
        (check.is("intact"), check.text("verdict"))
    } else {
        let (host, exported) =
            (server.host_only()?, checkpoint.as_deref().map(read_text).transpose()?);
        let verdict =
            host.context.audit.verify(&host.permit(policy::Server)?, exported.as_deref()).await?;
        (matches!(verdict, Verdict::Intact { .. }), verdict.to_string())
    };
    if is_intact || server.json {
        server.print(&json!({"intact": is_intact, "verdict": verdict}), &verdict)?;
    }
    if is_intact { Ok(()) } else { Err(Error::setup(verdict)) }
}

async fn export(server: &Server<'_>, mut cursor: u64, follow: bool) -> Result<()> {
    loop {
        let feed = server.get(&Path::Private(format!("/audit/feed?after={cursor}"))).await;
        let feed = feed.inspect_err(|_| {
            if cursor > 0 {
                note(format!("to continue, give --cursor {cursor}"))
            }
        })?;
        feed.list("entries").iter().try_for_each(|entry| say(to_json(entry)?))?;
        match feed.at("cursor").as_u64().filter(|next| *next > cursor) {
            Some(next) => cursor = next,
            None if follow => tokio::time::sleep(POLL_INTERVAL).await,
            None => return Ok(()),
        }
    }
}
