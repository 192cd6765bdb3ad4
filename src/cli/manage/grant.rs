//! `purser grant`

use clap::Subcommand;
use serde_json::Value;

use super::Manage;
use super::access::Remaining;
use super::reply::{Reply, body, expires_at, field, text_of};
use super::server::{Path, Server};
use crate::cli::terminal::{Expires, for_each_page, note};
use crate::error::{Error, Result};
use crate::policy::RepositoryAction;
use crate::services::hold::Grantee;
use crate::types::{NamePattern, RepositoryName, counted};

#[derive(Subcommand)]
pub enum Command {
    /// Give access to a repository, to a prefix, or to every repository
    Add {
        /// A name, 'prefix/*' or '*'
        repository: NamePattern,
        /// A username, a handle, a DID, or team:NAME
        who: Grantee,
        /// Any of pull, push and delete
        #[arg(long, value_delimiter = ',', default_value = "pull")]
        actions: Vec<RepositoryAction>,
        /// A duration, a time, or never [default: never]
        #[arg(long, value_name = "WHEN")]
        expires: Option<Expires>,
    },
    /// List the grants that you manage or have been given
    List {
        /// Only the grants that apply to this repository
        #[arg(long)]
        repository: Option<RepositoryName>,
    },
    /// Revoke someone's grants on a name or prefix, and list the access that they still have
    Remove {
        /// The name or prefix, as the grant has it
        repository: NamePattern,
        /// A username, a DID, or team:NAME
        who: Grantee,
        #[command(flatten)]
        remaining: Remaining,
    },
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        match self {
            Self::Add { repository, who, actions, expires } => {
                let grantee = match &who {
                    Grantee::Person(person) => field(person.field(), Some(person)),
                    Grantee::Team(team) => field("team", Some(team)),
                };
                let new = body([
                    grantee,
                    field("repository", Some(&repository)),
                    field("actions", Some(actions)),
                    expires_at(expires, server.now()),
                ]);
                let added = server.post(&grants(), new).await?;
                added
                    .list("warnings")
                    .iter()
                    .for_each(|it| note(format!("warning: {}", text_of(it))));
                let [who, repository, actions, expiry, id] = cells(added.at("grant"));
                server.print(
                    added.at("grant"),
                    format!(
                        "{who} has a grant of {actions} on {repository} ({id}), expires {expiry}"
                    ),
                )
            }
            Self::List { repository } => {
                let list = (
                    grants().query([("repository", repository.map(|it| it.to_string()))]),
                    "grants",
                );
                let headings = ["WHO", "REPOSITORY", "ACTIONS", "EXPIRES", "ID"];
                server
                    .print_list(
                        list,
                        "there are no grants; see `purser grant add`",
                        headings,
                        cells,
                    )
                    .await
            }
            Self::Remove { repository, who, remaining } => {
                remove(server, &repository, &who, &remaining).await
            }
        }
    }
}

fn grants() -> Path {
    Path::Either("/repository-grants".into())
}

fn cells(grant: &Value) -> [String; 5] {
    [
        grant.holder(),
        grant.text("repository"),
        grant.text("actions"),
        grant.expiry().to_string(),
        grant.text("grant_id"),
    ]
}

async fn remove(
    server: &Server<'_>,
    repository: &NamePattern,
    who: &Grantee,
    remaining: &Remaining,
) -> Result<()> {
    let (name, mut held) = (who.to_string(), Vec::new());
    let nearby = grants().query([("repository", Some(repository.example().to_string()))]);
    let is_held = |grant: &Value| [grant.holder(), grant.text("handle")].contains(&name);
    let fetch = async |request: &_| server.page(&nearby, "grants", request).await;
    for_each_page(fetch, |page| {
        held.extend(page.into_iter().filter(is_held));
        Ok(())
    })
    .await?;
    let (matching, others): (Vec<_>, Vec<_>) =
        held.into_iter().partition(|grant| grant.text("repository") == repository.to_string());
    if matching.is_empty() {
        return Err(Error::not_found(&format!(
            "grant to {who} on {repository}; see `purser grant list`"
        )));
    }
    for grant in &matching {
        server.delete(&grants().join(&format!("/{}", grant.text("grant_id")))).await?;
    }
    let removed = format!("revoked {} to {who} on {repository}", counted(matching.len(), "grant"));
    match who {
        Grantee::Person(_) => {
            remaining.report(server, &name, repository.namespace(), removed).await
        }
        Grantee::Team(_) => {
            let still = |it: &Value| {
                format!(
                    "\n{who} still has a grant of {} on {}",
                    it.text("actions"),
                    it.text("repository")
                )
            };
            server.print(
                &matching.into(),
                format!("{removed}{}", others.iter().map(still).collect::<String>()),
            )
        }
    }
}
