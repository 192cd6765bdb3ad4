//! `purser import`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{Host, host_actor};
use crate::cli::terminal::{note, say};
use crate::error::{Code, Error, Result};
use crate::policy::{Namespace, Permit, Visibility, can};
use crate::services::hold::NewRepository;
use crate::services::registry::{Progress, Source};
use crate::types::RepositoryName;

#[derive(Args)]
pub struct Import {
    /// The data folder of registry:2 (often /var/lib/registry), or an OCI layout
    folder: PathBuf,
    /// For an OCI layout, the repository to import into. For a registry, a prefix for each name
    #[arg(long, value_name = "NAME")]
    into: Option<RepositoryName>,
    /// The visibility of new repositories: hold, private or public [default: that of the namespace]
    #[arg(long)]
    visibility: Option<Visibility>,
}

impl Import {
    pub async fn run(self, host: &Host) -> Result<()> {
        let (source, repositories) = Source::open(&self.folder, self.into.as_ref())?;
        if repositories.is_empty() {
            return Err(Error::setup(format!("there are no images in {}", self.folder.display())));
        }
        let style =
            ProgressStyle::with_template("{msg}: {decimal_bytes} copied, {decimal_bytes_per_sec}");
        let bar = ProgressBar::no_length().with_style(style.map_err(Error::internal)?);
        let bar = bar.with_finish(ProgressFinish::AndClear);
        let shown = bar.clone();
        let progress: Progress = Arc::new(move |bytes| shown.inc(bytes as u64));

        let (mut failures, mut namespaces) = (0, BTreeMap::new());
        for (done, from) in repositories.iter().enumerate() {
            let name = match &from.name {
                Ok(name) => name,
                Err(error) => {
                    failures += 1;
                    bar.suspend(|| note(format!("not imported: {error}")));
                    continue;
                }
            };
            bar.set_message(format!("{name} ({} of {})", done + 1, repositories.len()));
            let permit = self.open(host, name).await?;
            let imported = host.registry.import(&permit, &source, from, &progress).await?;
            failures += imported.failures.len();
            bar.suspend(|| {
                imported.remarks.iter().for_each(note);
                imported.failures.iter().for_each(|why| note(format!("not imported: {why}")));
                say(format!("{name}: {imported}"))
            })?;
            namespaces.insert(name.namespace(), permit);
        }
        drop(bar);
        describe_namespaces(host, namespaces.into_values()).await?;
        match failures {
            0 => Ok(()),
            _ => Err(Error::setup(format!(
                "everything was imported but the {failures} named above; running this again tries only those"
            ))),
        }
    }

    async fn open(&self, host: &Host, name: &RepositoryName) -> Result<Permit<can::Push>> {
        let new = NewRepository { name: name.clone(), visibility: self.visibility };
        match host.hold.create_repository(&host.permit_on_hold().await?, new).await {
            Err(error) if error.code() != Code::RepositoryExists => Err(error),
            _ => host.hold.authorize(&host_actor(), name.clone()).await,
        }
    }
}

/// Reports the namespaces that are over quota or shared by the crew, which the operator would
/// otherwise discover only when a request is refused. Takes one permit per namespace.
async fn describe_namespaces(
    host: &Host,
    permits: impl Iterator<Item = Permit<can::Push>>,
) -> Result<()> {
    let mut shared = Vec::new();
    for permit in permits {
        let Some(usage) = host.hold.usage_around(&host_actor(), &permit).await? else { continue };
        if usage.quota_bytes.is_some_and(|quota| usage.used_bytes > quota) {
            note(format!(
                "{} is over its quota, and will refuse pushes; see `purser quota`",
                usage.name
            ));
        }
        shared.extend((permit.namespace == Namespace::Shared).then_some(usage.name));
    }
    if !shared.is_empty() {
        note(format!(
            "shared by the crew, since no account or team has the name: {}",
            shared.join(", ")
        ));
    }
    Ok(())
}
