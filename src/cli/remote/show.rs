//! `purser incident show`

use bytesize::ByteSize;
use serde::Serialize;

use crate::cli::terminal::{say, to_json};
use crate::client::Client;
use crate::client::records::{Detail, Escalation, Grant, Link, Visit};
use crate::error::Result;
use crate::types::{Expiry, IncidentId, counted};

const VISITS_SHOWN: usize = 20;

/// Only `detail` is filled in when the caller is a contact and not the owner.
#[derive(Serialize)]
struct Overview {
    #[serde(flatten)]
    detail: Detail,
    escalation: Option<Escalation>,
    grants: Vec<Grant>,
    links: Vec<Link>,
    visits: Vec<Visit>,
}

pub async fn show(client: &Client, id: &IncidentId, json: bool) -> Result<()> {
    let detail = client.incident(id).await?;
    let mut overview = Overview {
        detail,
        escalation: None,
        grants: Vec::new(),
        links: Vec::new(),
        visits: Vec::new(),
    };
    if overview.detail.incident.owner_username.is_none() {
        overview.escalation = client.escalation(id).await?;
        overview.grants = client.api.grants(id).await?;
        overview.links = client
            .api
            .list("incident_tokens", &format!("/v1/incidents/{id}/incident-tokens"))
            .await?;
        overview.visits =
            client.api.list("entries", &format!("/v1/incidents/{id}/access-log")).await?;
    }
    if json { say(to_json(&overview)?) } else { print(client, &overview) }
}

fn print(
    client: &Client,
    Overview { detail, escalation, grants, links, visits }: &Overview,
) -> Result<()> {
    let incident = &detail.incident;
    let owner =
        incident.owner_username.as_ref().map(|name| format!(" by {name}")).unwrap_or_default();
    say(format!(
        "{} is {}, opened {}{owner}",
        incident.id,
        incident.status,
        incident.started_at.to_second()
    ))?;
    incident.client_label.iter().try_for_each(say)?;
    escalation.iter().try_for_each(say)?;

    section(
        "Recordings",
        detail.streams.iter().map(|it| {
            let missing = it.highest_index.saturating_sub(it.chunk_count);
            let gaps = if missing > 0 { format!(", {missing} missing") } else { String::new() };
            let chunks = counted(it.chunk_count, "chunk");
            let size = ByteSize(it.total_bytes).display().si();
            let status = if &*it.status == "failed" { "interrupted" } else { &it.status };
            format!("{} {}: {status}, {chunks}{gaps}, {size}", it.media_type, it.id)
        }),
    )?;
    let pins = client.home.pins(&client.api.server)?.contacts;
    section(
        "Shared with",
        grants.iter().map(|it| {
            let name = pins
                .iter()
                .find(|(_, pin)| pin.contact_id == it.contact_id)
                .map(|(name, _)| &**name);
            let name = name.unwrap_or(&it.contact_id);
            format!(
                "{name}: {}, {}, expires {}",
                it.grant_state,
                it.data_class,
                Expiry::from(it.expires_at)
            )
        }),
    )?;
    section(
        "Links",
        links.iter().map(|it| {
            let state = if it.revoked {
                "revoked".to_owned()
            } else {
                format!("expires {}", Expiry::from(it.expires_at))
            };
            format!("{}: {state} {}", it.token_id, it.label.as_deref().unwrap_or_default())
        }),
    )?;
    section(
        "Last opened by",
        visits.iter().take(VISITS_SHOWN).map(|it| {
            let who = it.actor_name.as_deref().unwrap_or(&it.actor_id);
            format!("{}  {who}  {} ×{}", it.at.to_second(), it.action, it.count)
        }),
    )
}

fn section(heading: &str, mut lines: impl ExactSizeIterator<Item = String>) -> Result<()> {
    if lines.len() > 0 {
        say(format!("\n{heading}"))?;
    }
    lines.try_for_each(|line| say(format!("  {}", line.trim_end())))
}
