//! `purser gc`

use std::time::Duration;

use clap::Args;

use super::Host;
use crate::cli::terminal::{note, say, to_json};
use crate::error::{Error, Result};
use crate::policy::Server;
use crate::services::hold::Span;
use crate::services::registry::{Collect, Collected};

#[derive(Args)]
pub struct Gc {
    /// Show what would be removed, without removing anything
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Keep anything pushed, or checked for by a client, within this time [default:
    /// registry.gc_grace, 2h]. A push that takes longer may have to be repeated
    #[arg(long, value_name = "DURATION")]
    grace: Option<Span>,
    /// Also delete files that have no database record. With the wrong database, this deletes every
    /// file
    #[arg(long)]
    strays: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub async fn run(self, host: &Host) -> Result<()> {
        let grace =
            self.grace.as_ref().map_or(host.context.settings.gc_grace, |span| span.duration);
        let request = Collect { dry_run: self.dry_run, grace: self.grace, strays: self.strays };
        let collected = host.registry.collect(&host.permit(Server)?, request).await?;
        match self.json {
            true => say(to_json(&collected)?)?,
            false => describe(&collected, grace)?,
        }
        match collected.failures.first_key_value() {
            None => Ok(()),
            Some((digest, why)) => {
                Err(Error::setup(format!("{digest} could not be deleted: {why}")))
            }
        }
    }
}

fn describe(collected: &Collected, grace: Duration) -> Result<()> {
    collected.removed.iter().try_for_each(say)?;
    if collected.unlisted() > 0 {
        say(format!("and {} more", collected.unlisted()))?;
    }
    say(collected)?;
    if !grace.is_zero() {
        let grace = humantime::format_duration(grace);
        note(format!(
            "manifests and blobs that were pushed or probed in the last {grace} are spared; see --grace"
        ));
    }
    Ok(())
}
