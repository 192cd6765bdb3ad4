//! `purser quota`

use bytesize::ByteSize;
use clap::Subcommand;

use super::Host;
use crate::cli::terminal::{Listing, say};
use crate::error::Result;
use crate::services::hold::{NamespaceUsage, Quota, QuotaChange};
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
    List(Listing),
}

impl Command {
    pub async fn run(self, host: &Host) -> Result<()> {
        match self {
            Self::Set { namespace, quota } => {
                let permit = host.permit_on_hold().await?;
                let usage = host.hold.set_quota(&permit, &namespace, QuotaChange { quota }).await?;
                let [name, used, quota] = cells(&usage);
                say(format!("{name} holds {used}, and its quota is {quota}"))
            }
            Self::List(listing) => {
                let permit = host.permit_on_hold().await?;
                let fetch = async |request: &_| host.hold.namespaces(&permit, request).await;
                listing
                    .print("nothing has been pushed", ["NAMESPACE", "USED", "QUOTA"], cells, fetch)
                    .await
            }
        }
    }
}

fn cells(usage: &NamespaceUsage) -> [String; 3] {
    let size = |bytes: i64| ByteSize(bytes.unsigned_abs()).display().si().to_string();
    [usage.name.clone(), size(usage.used_bytes), usage.quota_bytes.map_or("unlimited".into(), size)]
}
