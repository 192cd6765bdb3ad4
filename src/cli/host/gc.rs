//! `purser gc`

use clap::Args;

use super::Host;
use crate::cli::terminal::{note, say, to_json};
use crate::error::Result;
use crate::hold::Span;
use crate::policy::Server;
use crate::registry::Collect;

#[derive(Args)]
pub struct Gc {
    /// Tell what would go, and remove nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Spare what was pushed or probed within this time [default: registry.gc_grace, 2h]. A push
    /// that is under way for longer may have to be repeated
    #[arg(long, value_name = "DURATION")]
    grace: Option<Span>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub async fn run(self, host: &Host) -> Result<()> {
        let grace = self.grace.as_ref().map_or(host.base.settings.gc_grace, |span| span.duration);
        let ask = Collect { dry_run: self.dry_run, grace: self.grace };
        let collected = host.registry.collect(&host.permit(Server)?, ask).await?;
        if self.json {
            return say(to_json(&collected)?);
        }
        collected.removed.iter().try_for_each(say)?;
        if collected.unlisted() > 0 {
            say(format!("and {} more", collected.unlisted()))?;
        }
        say(&collected)?;
        let grace = humantime::format_duration(grace);
        note(format!(
            "manifests and blobs that were pushed or probed in the last {grace} are spared; see --grace"
        ));
        Ok(())
    }
}
