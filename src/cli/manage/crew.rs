//! `purser crew`

use clap::Subcommand;
use serde_json::Value;

use super::Manage;
use super::access::Remaining;
use super::reply::{Reply, body, expires_at, field};
use super::server::{Path, Server};
use crate::cli::terminal::{Expires, note};
use crate::error::{Error, Result};
use crate::policy::{CrewRole, Permission};
use crate::services::access::Status;
use crate::services::hold::Subject;

#[derive(Subcommand)]
pub enum Command {
    /// Add someone to the crew, or replace their record
    Add {
        /// A username, a handle, a DID, '*' or '*.example.com'
        who: Subject,
        /// reader, member or admin
        #[arg(long, default_value = "member")]
        role: CrewRole,
        /// Override the role's permissions with any of blob:read, blob:write, blob:delete
        #[arg(long, value_delimiter = ',')]
        permissions: Option<Vec<Permission>>,
        /// A duration, a time, or never [default: unchanged, or never for a new record]
        #[arg(long, value_name = "WHEN")]
        expires: Option<Expires>,
    },
    /// Remove someone from the crew, and list the access that they still have
    Remove {
        /// A username, a handle, a DID, a pattern, or the record's ID
        who: Subject,
        #[command(flatten)]
        remaining: Remaining,
    },
    /// List the crew
    List,
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        match self {
            Self::Add { who, role, permissions, expires } => {
                let new = body([
                    field(who.field(), Some(&who)),
                    field("role", Some(role)),
                    field("permissions", permissions),
                    expires_at(expires, server.now()),
                ]);
                let added = server.post(&crew(), new).await?;
                if let Some(why) = added.text("status").parse().ok().and_then(Status::obstacle) {
                    note(format!("warning: the record has no effect now, because {why}"));
                }
                let (record, handle) = (
                    added.at("crew"),
                    matches!(who, Subject::Handle(_)).then(|| format!(" ({who})")),
                );
                let (member, id, handle) =
                    (record.holder(), record.text("crew_id"), handle.unwrap_or_default());
                server.print(
                    record,
                    format!(
                        "{member}{handle} is crew, as {role} ({id}), expires {}",
                        record.expiry()
                    ),
                )
            }
            Self::Remove { who, remaining } => {
                let record = find(server, &who).await?;
                server.delete(&crew().join(&format!("/{}", record.text("crew_id")))).await?;
                let member = record.holder();
                remaining
                    .report(server, &member, None, format!("removed the crew record of {member}"))
                    .await
            }
            Self::List => list(server).await,
        }
    }
}

fn crew() -> Path {
    Path::Either("/hold/crew".into())
}

async fn find(server: &Server<'_>, who: &Subject) -> Result<Value> {
    let page = server.get(&crew().query([("who", Some(who.to_string()))])).await?;
    page.list("crew")
        .first()
        .cloned()
        .ok_or_else(|| Error::not_found(&format!("crew record for {who}")))
}

async fn list(server: &Server<'_>) -> Result<()> {
    let headings = ["WHO", "ROLE", "PERMISSIONS", "EXPIRES", "ID"];
    let cells = |record: &Value| {
        let handle = record.at("handle").as_str().map(|_| format!(" ({})", record.text("handle")));
        let who = record.holder() + handle.as_deref().unwrap_or_default();
        [
            who,
            record.text("role"),
            record.text("permissions"),
            record.expiry().to_string(),
            record.text("crew_id"),
        ]
    };
    server
        .print_list(
            (crew(), "crew"),
            "the captain has no crew; see `purser crew add`",
            headings,
            cells,
        )
        .await
}
