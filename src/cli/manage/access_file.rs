//! `purser apply` and `purser export`

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::Manage;
use super::reply::{Reply, text_of};
use super::server::{Path, Server};
use crate::cli::terminal::{note, say};
use crate::error::Result;
use crate::platform::config::read_text_within;
use crate::services::access::MAX_FILE_MIB;
use crate::types::counted;

#[derive(Args)]
pub struct Apply {
    /// The access file, or - for standard input
    file: PathBuf,
    /// Change nothing, and show who would gain and lose access to what
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Also remove what earlier applies declared and the file no longer has. No image is deleted
    #[arg(long)]
    prune: bool,
}

#[derive(Args)]
pub struct Export {}

impl Manage for Apply {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let (file, file_name) = match self.file.to_str() {
            Some("-") => {
                (read_text_within("/dev/stdin".as_ref(), MAX_FILE_MIB)?, "standard input".into())
            }
            _ => (read_text_within(&self.file, MAX_FILE_MIB)?, self.file.display().to_string()),
        };
        let request = json!({"file": file, "file_name": file_name, "dry_run": self.dry_run, "prune": self.prune});
        let applied = server.post(&Path::Either("/access/apply".into()), request).await?;
        if server.json {
            return server.print(&applied, "");
        }
        let (changes, access) = (applied.list("changes"), applied.list("access"));
        changes.iter().map(describe_change).try_for_each(say)?;
        if self.dry_run && !changes.is_empty() {
            say(if access.is_empty() { "\nnobody would gain or lose access today" } else { "" })?;
            access.iter().flat_map(describe_access).try_for_each(say)?;
            say("")?;
        }
        applied.list("notes").iter().map(text_of).for_each(note);
        say(match (changes.len(), self.dry_run) {
            (0, _) => "no changes".to_owned(),
            (count, true) => {
                format!("{} would be made; this was a dry run", counted(count, "change"))
            }
            (count, false) => format!("made {}", counted(count, "change")),
        })
    }
}

impl Manage for Export {
    async fn run(self, server: &Server<'_>) -> Result<()> {
        let exported = server.get(&Path::Either("/access/export".into())).await?;
        exported.list("notes").iter().map(text_of).for_each(note);
        server.print(&exported, exported.at("file").as_str().unwrap_or_default().trim_end())
    }
}

fn describe_change(change: &Value) -> String {
    let (item, before, after) = (change.text("item"), change.text("before"), change.text("after"));
    let line = match &*change.text("kind") {
        "add" => format!("+ {item}: {after}"),
        "remove" => format!("- {item}: {before}"),
        _ => {
            format!("~ {item}: {after} (was {})", if before.is_empty() { "blank" } else { &before })
        }
    };
    line.trim_end_matches([':', ' ']).to_owned()
}

fn describe_access(change: &Value) -> impl Iterator<Item = String> {
    let verbs =
        [("gains", "gains"), ("loses", "loses"), ("keeps", "keeps"), ("lacks", "does not gain")];
    verbs.into_iter().filter(|(field, _)| !change.list(field).is_empty()).map(|(field, verb)| {
        format!(
            "{} {verb} {} on {}",
            change.text("who"),
            change.text(field).replace(',', ", "),
            change.text("repositories")
        )
    })
}
