//! Makes the server match an access file, all or nothing.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use utoipa::ToSchema;

use super::Access;
use super::file::Declared;
use super::impact::{self, AccessChange, MAX_ACCESS_CHANGES};
use super::item::{Item, Items, Key};
use super::markers;
use super::plan::Plan;
use super::snapshot::Snapshot;
use super::warnings;
use super::write::{Removal, Writer};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::config::{Node, decode_text};
use crate::platform::store::Tx;
use crate::policy::{Permit, can};
use crate::services::hold::{Grantee, Subject};
use crate::services::hold_repo::HoldRepo;
use crate::services::identity::Identity;
use crate::types::{Label, counted, likely_meant, text_enum};

pub const MAX_FILE_MIB: u64 = 3;

const MAX_CHANGES: usize = 30_000;
/// Each takes a lock, and Postgres has room for only a few thousand.
const MAX_PRUNED_ACCOUNTS: usize = 2000;
const ATTEMPTS: usize = 3;
/// Leaves time for the writes that follow an urgent one, such as those that send an alert.
const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_secs(1);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ApplyRequest {
    /// The access file, as TOML.
    pub file: String,
    /// What errors call the file.
    pub file_name: Option<Label>,
    /// Changes nothing, and also reports who would gain and lose access.
    #[serde(default)]
    pub dry_run: bool,
    /// Also removes what earlier applies declared and this file does not.
    #[serde(default)]
    pub prune: bool,
}

#[derive(Default, Serialize, ToSchema)]
#[schema(as = AppliedAccessFile)]
pub struct Applied {
    pub dry_run: bool,
    pub changes: Vec<Change>,
    /// Who would gain and lose access to what. Empty unless this is a dry run.
    pub access: Vec<AccessChange>,
    /// The ways in which the server still differs from the file, and other remarks.
    pub notes: Vec<String>,
}

text_enum! {
    ChangeKind {
        Add = "add",
        Change = "change",
        Remove = "remove",
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = AccessFileChange)]
pub struct Change {
    pub kind: ChangeKind,
    #[schema(example = "member alice of payments")]
    pub item: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

/// The result of a plan, as far as it has been carried out.
struct Outcome {
    report: Applied,
    items: Items,
    /// The row behind each item that was written.
    written: BTreeMap<Key, String>,
}

impl Outcome {
    fn record(&mut self, key: Key, after: Option<&Item>) {
        let before = match after {
            Some(item) => self.items.insert(key.clone(), item.clone()),
            None => self.items.remove(&key),
        };
        let kind = match (&before, after) {
            (None, _) => ChangeKind::Add,
            (Some(_), Some(_)) => ChangeKind::Change,
            (Some(_), None) => ChangeKind::Remove,
        };
        let (item, before, after) =
            (key.to_string(), before.as_ref().map(Item::value), after.map(Item::value));
        self.report.changes.push(Change { kind, item, before, after });
    }

    /// Deleting a team deletes its robots, and deleting a team or an account deletes the records about it.
    fn record_cascades(&mut self) {
        loop {
            let is_orphan =
                |item: &&Item| item.dependencies().any(|key| !self.items.contains_key(&key));
            let orphans: Vec<_> = self.items.values().filter(is_orphan).map(Item::key).collect();
            if orphans.is_empty() {
                return;
            }
            orphans.into_iter().for_each(|key| self.record(key, None));
        }
    }
}

impl Access {
    pub async fn apply(
        &self,
        permit: &Permit<can::ApplyAccess>,
        request: ApplyRequest,
    ) -> Result<Applied> {
        let ApplyRequest { file, file_name, dry_run, prune } = request;
        if file.len() as u64 > MAX_FILE_MIB << 20 {
            return Err(Error::new(
                Code::BodyTooLarge,
                format!("the file is larger than {MAX_FILE_MIB} MiB"),
            ));
        }
        let (name, text) =
            (file_name.as_deref().unwrap_or("the file").to_owned(), decode_text(file.as_bytes())?);
        let as_invalid = |error: Error| Error::invalid(error.message().to_owned());
        let parsing =
            tokio::task::spawn_blocking(move || Node::parse_document(Path::new(&name), text));
        let document = parsing.await?.map_err(as_invalid)?;
        let declared = Declared::read(&document).map_err(as_invalid)?;
        let items: Vec<_> = declared.0.values().map(|(item, _)| item).collect();
        let snapshot = Snapshot::load(self.context.store.bulk_reader(), &items).await?;
        check_references(&declared, &snapshot).map_err(as_invalid)?;

        let plan = Plan::new(&declared, &snapshot);
        check_size(&plan, prune)?;
        let mut attempts = 1..ATTEMPTS;
        let (mut tx, outcome) = loop {
            match self.carry_out(permit, &snapshot, &plan, prune).await {
                Err(error) if error.code() == Code::Overloaded && attempts.next().is_some() => {
                    tokio::time::sleep(PAUSE_BETWEEN_ATTEMPTS).await;
                }
                result => break result?,
            }
        };
        let summary = counted(outcome.report.changes.len(), "change");
        if dry_run {
            drop(tx);
            let entry = Entry::allowed(permit, Action::AccessPreview).detail(summary);
            self.context.audit.record_batched(entry);
        } else {
            let marked =
                markers::after_apply(&declared, &snapshot, &outcome.items, &outcome.written, prune);
            if markers::save(&mut tx, &snapshot, &marked).await?
                || !outcome.report.changes.is_empty()
            {
                let entry = Entry::allowed(permit, Action::AccessApply).detail(summary);
                self.context.commit(tx, entry).await?;
            }
        }

        let (settings, now) = (impact::Settings::of(&self.context.settings), self.context.now());
        let assess = move || {
            let Outcome { mut report, items, written } = outcome;
            report.notes.extend(warnings::about(&snapshot, &items, written.keys(), settings, now)?);
            if dry_run {
                report.access = impact::compare(&snapshot, &items, settings, now)?;
            }
            if report.access.len() >= MAX_ACCESS_CHANGES {
                report.notes.push(format!(
                    "only the first {MAX_ACCESS_CHANGES} changes of access are listed"
                ));
            }
            Ok(Applied { dry_run, ..report })
        };
        tokio::task::spawn_blocking(assess).await?
    }

    /// Returns the uncommitted transaction.
    async fn carry_out(
        &self,
        permit: &Permit<can::ApplyAccess>,
        snapshot: &Snapshot,
        plan: &Plan<'_>,
        prune: bool,
    ) -> Result<(Tx, Outcome)> {
        let mut outcome = Outcome {
            report: Applied::default(),
            items: snapshot.items.clone(),
            written: BTreeMap::new(),
        };
        let (browse, mut tx) =
            (permit.also(self.context.now())?, self.context.store.begin_bulk().await?);
        // Disabling an account needs this lock too, so take it only for the changes that will.
        if plan.needs_officers_lock(prune) {
            tx.lock(Identity::OFFICERS_LOCK).await?;
        }
        tx.lock_all_names().await?;
        let mut writer = Writer {
            access: self,
            permit,
            browse,
            snapshot,
            tx,
            to_publish: Vec::new(),
            changes: 0,
        };
        for item in &plan.dropped {
            let key = item.key();
            let removal = match prune {
                true if plan.protective.contains(&key) => Removal::Kept(
                    "without it, retention rules could delete images; to remove it, use `purser repo set --unset`",
                ),
                true => writer
                    .remove(item)
                    .await
                    .map_err(|error| at(format!("removing {key}"), error))?,
                false => Removal::Kept("it is no longer in the file, and --prune would remove it"),
            };
            match removal {
                Removal::Done => outcome.record(key, None),
                Removal::Kept(why) => outcome.report.notes.push(format!("kept {key}: {why}")),
            }
        }
        outcome.record_cascades();
        for (item, node) in &plan.writes {
            let record_id = writer.write(item).await.map_err(|error| at(node.place(), error))?;
            outcome.written.insert(item.key(), record_id.unwrap_or_default());
            outcome.record(item.key(), Some(item));
        }
        let undeclared = plan.undeclared_members.iter();
        outcome.report.notes.extend(
            undeclared
                .map(|key| format!("kept {key}: it was added by hand, and is not in the file")),
        );

        let Writer { mut tx, to_publish, .. } = writer;
        HoldRepo::lock(&mut tx).await?;
        let subjects: Vec<_> = to_publish.iter().map(String::as_str).collect();
        // One commit can hold only so many records. An empty batch still publishes the hold's visibility.
        for batch in subjects.chunks(50).chain([&[][..]]) {
            self.hold_repo.publish(&mut tx, batch).await?;
        }
        Ok((tx, outcome))
    }
}

fn check_size(plan: &Plan, prune: bool) -> Result<()> {
    let pruned = if prune { &plan.dropped[..] } else { &[] };
    let accounts = pruned.iter().filter(|it| matches!(it, Item::Account { .. })).count();
    let limit = if plan.writes.len() + pruned.len() > MAX_CHANGES {
        format!("make at most {MAX_CHANGES} changes")
    } else if accounts > MAX_PRUNED_ACCOUNTS {
        format!("prune at most {MAX_PRUNED_ACCOUNTS} accounts")
    } else {
        return Ok(());
    };
    Err(Error::new(Code::LimitReached, format!("one apply can {limit}; change the file in stages")))
}

fn at(place: String, error: Error) -> Error {
    match error.code().status() {
        500.. => error,
        _ => error.reworded(|why| format!("{place}: {why}")),
    }
}

/// Fails if the file names an account or a team that is neither in the file nor on the server.
fn check_references(Declared(declared): &Declared, snapshot: &Snapshot) -> Result<()> {
    let is_known = |key: &Key| declared.contains_key(key) || snapshot.items.contains_key(key);
    for (item, node) in declared.values() {
        let Some(missing) = item.dependencies().find(|key| !is_known(key)) else { continue };
        let known: Vec<_> =
            declared.keys().chain(snapshot.items.keys()).map(Key::to_string).collect();
        let hint = match (
            likely_meant(&missing.to_string(), known.iter().map(String::as_str)),
            item.holder(),
        ) {
            (Some(meant), _) => format!("did you mean {meant}?"),
            (None, Some(Grantee::Person(Subject::Account(_)))) => {
                "declare it under [[accounts]]".into()
            }
            (None, _) => "declare it under [[teams]]".into(),
        };
        return Err(node.error(format!("there is no {missing}; {hint}")));
    }
    Ok(())
}
