//! `purser incident escalate`

use std::time::Duration;

use clap::{ArgGroup, Args};
use serde_json::json;

use crate::cli::terminal::{note, say};
use crate::client::Client;
use crate::error::Result;
use crate::platform::config::duration;
use crate::types::IncidentId;

#[derive(Args)]
#[command(group = ArgGroup::new("how").required(true))]
pub struct Escalate {
    id: IncidentId,
    /// Escalate unless you run `purser incident safe` this often
    #[arg(long, group = "how", value_name = "DURATION", value_parser = duration)]
    every: Option<Duration>,
    /// How long you have to check in after the reminder [default: 5min]
    #[arg(long, conflicts_with_all = ["now", "cancel"], value_name = "DURATION", value_parser = duration)]
    grace: Option<Duration>,
    /// Escalate immediately
    #[arg(long, group = "how")]
    now: bool,
    /// Stop the timer instead
    #[arg(long, group = "how")]
    cancel: bool,
}

impl Escalate {
    pub async fn run(self, client: &Client) -> Result<()> {
        let Self { id, every, grace, now, cancel } = self;
        if cancel {
            client.api.delete(&format!("/v1/incidents/{id}/escalation")).await?;
            return say("the timer is cancelled");
        }
        let plan = json!({
            "trigger": if now { "on_start" } else { "missed_checkin" },
            "interval_seconds": every.map(|it| it.as_secs()),
            "grace_seconds": grace.map(|it| it.as_secs()),
        });
        let escalation = client.set_escalation(&id, plan).await?;
        if !client.api.grants(&id).await?.iter().any(|grant| grant.is_live()) {
            note(
                "warning: it is shared with nobody, so nobody is alerted; see `purser incident share --on-escalation`",
            );
        }
        say(escalation)
    }
}
