//! `purser quota`

use clap::Subcommand;
use serde_json::{Value, json};

use super::Manage;
use super::reply::Reply;
use super::server::{Path, Server};
use crate::error::Result;
use crate::services::hold::Quota;
use crate::types::NamespaceName;

#[derive(Subcommand)]
pub enum Command {
    /// Set a namespace's storage limit
    Set {
        /// The first path segment of the repositories' names
        namespace: NamespaceName,
        /// A size such as 10GB, unlimited, or default
        quota: Quota,
    },
    /// List each namespace's storage use, largest first
    List,
}

impl Manage for Command {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let namespaces = Path::Either("/hold/namespaces".into());
        match self {
            Self::Set { namespace, quota } => {
                let quota = if let Quota::Bytes(bytes) = quota {
                    json!(bytes)
                } else {
                    json!(quota.to_string())
                };
                let changed = server
                    .patch(&namespaces.join(&format!("/{namespace}")), json!({"quota": quota}))
                    .await?;
                let [name, used, quota] = cells(changed.at("namespace"));
                server.print(
                    changed.at("namespace"),
                    format!("{name} holds {used}, and its quota is {quota}"),
                )
            }
            Self::List => {
                server
                    .print_list(
                        (namespaces, "namespaces"),
                        "nothing has been pushed",
                        ["NAMESPACE", "USED", "QUOTA"],
                        cells,
                    )
                    .await
            }
        }
    }
}

fn cells(usage: &Value) -> [String; 3] {
    [
        usage.text("name"),
        usage.size("used_bytes").unwrap_or_default(),
        usage.size("quota_bytes").unwrap_or("unlimited".into()),
    ]
}
