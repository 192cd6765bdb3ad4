//! Implements the XRPC methods `putRecord` and `deleteRecord`. They change the crew, barred list or
//! hold settings in the database, and the hold's ATProto repository is then updated to match.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Hold, HoldChange, NewBar, NewCrew, Subject};
use crate::error::{Code, Error, Result};
use crate::platform::audit::{Action, Entry};
use crate::platform::store::Tx;
use crate::policy::{CrewRole, Permission, Permit, can};
use crate::protocol::atproto::{AtUri, Datetime, Link, Nsid, RecordKey, Tid};
use crate::services::hold_repo::{Collection, Head, HoldRepo, Record, record_key_for};
use crate::types::{AtIdentifier, BarredId, CrewId, Did, HandlePattern, Label, Set, given, json};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeleteRecord {
    repo: AtIdentifier,
    collection: Nsid,
    rkey: RecordKey,
    /// The expected CID of the current record, or `null` if no record is expected to exist.
    #[serde(default, deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    swap_record: Option<Option<Link>>,
    swap_commit: Option<Link>,
}

#[derive(Deserialize, ToSchema)]
pub struct PutRecord {
    #[serde(flatten)]
    target: DeleteRecord,
    #[schema(value_type = Object)]
    record: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub struct Committed {
    #[serde(skip_serializing_if = "Option::is_none")]
    uri: Option<AtUri>,
    /// The CID of the record as the hold stored it.
    #[serde(skip_serializing_if = "Option::is_none")]
    cid: Option<String>,
    commit: CommitName,
}

#[derive(Serialize, ToSchema)]
struct CommitName {
    cid: String,
    rev: Tid,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct CrewFields {
    member: Option<Did>,
    member_pattern: Option<HandlePattern>,
    role: Option<CrewRole>,
    permissions: Option<Set<Permission>>,
    expires_at: Option<Datetime>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct BarFields {
    member: Option<Did>,
    member_pattern: Option<HandlePattern>,
    reason: Option<Label>,
    expires_at: Option<Datetime>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CaptainFields {
    owner: Option<Did>,
    public: bool,
}

impl Hold {
    pub async fn put_record(
        &self,
        permit: &Permit<can::ManageHold>,
        PutRecord { target, record }: PutRecord,
    ) -> Result<Committed> {
        let (mut tx, collection, current) = self.begin_record_change(&target).await?;
        let is_an_id =
            target.rkey.parse::<CrewId>().is_ok() || target.rkey.parse::<BarredId>().is_ok();
        if is_an_id && current.is_none() {
            return Err(Error::invalid("rkey: keys of that shape are the hold's own to give"));
        }
        let touched = match collection {
            Collection::Captain => {
                let CaptainFields { owner, public } = parse_fields(collection, record)?;
                let current = current.ok_or_else(|| Error::invalid("rkey: must be self"))?;
                if owner.is_some_and(|did| {
                    current.value.get("owner").and_then(Value::as_str) != Some(&did)
                }) {
                    return Err(Error::invalid(
                        "record.owner: hand the hold over in the portal, or with PATCH /v1/hold",
                    ));
                }
                self.write_settings(
                    &mut tx,
                    permit,
                    HoldChange { public: Some(public), captain: None },
                )
                .await?;
                Vec::new()
            }
            Collection::Crew => {
                let CrewFields { member, member_pattern, role, permissions, expires_at } =
                    parse_fields(collection, record)?;
                let (who, key) = subject_and_key(&target, collection, member, member_pattern)?;
                let touched =
                    self.free_record_key(&mut tx, permit, collection, current, &who).await?;
                let new = NewCrew {
                    role,
                    permissions,
                    expires_at: Some(expires_at.map(|it| it.0)),
                    ..NewCrew::default()
                };
                self.context.now().check_expiry(new.expires_at.flatten())?;
                self.write_crew(&mut tx, permit, self.resolve(&who).await?, new, key).await?;
                touched
            }
            Collection::Barred => {
                let BarFields { member, member_pattern, reason, expires_at } =
                    parse_fields(collection, record)?;
                let (who, key) = subject_and_key(&target, collection, member, member_pattern)?;
                let touched =
                    self.free_record_key(&mut tx, permit, collection, current, &who).await?;
                let new =
                    NewBar { reason, expires_at: expires_at.map(|it| it.0), ..NewBar::default() };
                self.context.now().check_expiry(new.expires_at)?;
                self.write_bar(&mut tx, permit, self.resolve(&who).await?, new, key).await?;
                touched
            }
        };
        self.commit_record(tx, Entry::allowed(permit, Action::RecordPut), &target, &touched).await
    }

    /// Deletes a record. Succeeds if the record does not exist.
    pub async fn delete_record(
        &self,
        permit: &Permit<can::ManageHold>,
        target: DeleteRecord,
    ) -> Result<Committed> {
        let (mut tx, collection, mut current) = self.begin_record_change(&target).await?;
        // A person can have two rows, one for their DID and one for their account, but only one is
        // published under the record key. Deleting that row publishes the other in its place, so repeat
        // until the key has no record.
        while let Some(record) = current {
            let subject = self.delete_row(&mut tx, permit, collection, &record).await?;
            self.hold_repo.publish(&mut tx, &[&subject]).await?;
            current = load_head_and_record(&mut tx, &target).await?.1;
        }
        self.commit_record(tx, Entry::allowed(permit, Action::RecordDelete), &target, &[]).await
    }

    /// Starts a transaction, locks the hold's ATProto repository and loads the current record.
    /// Fails with `InvalidSwap` if the request's `swapRecord` or `swapCommit` does not match.
    async fn begin_record_change(
        &self,
        target: &DeleteRecord,
    ) -> Result<(Tx, Collection, Option<Record>)> {
        let names = || Collection::ALL.map(Collection::name).join(", ");
        let collection = Collection::named(&target.collection)
            .ok_or_else(|| Error::invalid(format!("collection: must be one of {}", names())))?;
        let mut tx = self.context.store.begin().await?;
        HoldRepo::lock(&mut tx).await?;
        let (head, current) = load_head_and_record(&mut tx, target).await?;
        let cid = current.as_ref().map(|record| record.cid.clone());
        let is_expected = |link: &Option<Link>| match link {
            Some(link) => cid.as_ref().is_some_and(|cid| link.is(cid)),
            None => cid.is_none(),
        };
        if target.swap_record.as_ref().is_none_or(is_expected)
            && target
                .swap_commit
                .as_ref()
                .is_none_or(|link| link.is(&head.latest.block.cid.to_string()))
        {
            return Ok((tx, collection, current));
        }
        Err(Error::new(
            Code::InvalidSwap,
            "the record or the repository has changed; read it again",
        ))
    }

    /// Deletes the record at the target key if it is for a different subject, so the key can be
    /// reused. Returns the subjects whose records must be published again.
    async fn free_record_key(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        collection: Collection,
        current: Option<Record>,
        who: &Subject,
    ) -> Result<Vec<String>> {
        let mut touched = vec![who.to_string()];
        let has_same_subject = |record: &Record| {
            let named = record.value.get("member").or(record.value.get("memberPattern"));
            named.and_then(Value::as_str) == Some(&who.to_string())
                && record.record_id != *CrewId::allow_all()
        };
        if let Some(other) = current.filter(|record| !has_same_subject(record)) {
            touched.push(self.delete_row(tx, permit, collection, &other).await?);
        }
        Ok(touched)
    }

    /// Deletes the crew or barred row behind an ATProto record, and returns the row's subject.
    async fn delete_row(
        &self,
        tx: &mut Tx,
        permit: &Permit<can::ManageHold>,
        collection: Collection,
        record: &Record,
    ) -> Result<String> {
        let member = match collection {
            Collection::Captain => {
                return Err(Error::invalid("the captain's record cannot be deleted"));
            }
            Collection::Crew => {
                self.delete_crew_row(tx, permit, &record.record_id.parse()?).await?.member
            }
            Collection::Barred => {
                self.delete_bar_row(tx, permit, &record.record_id.parse()?).await?.member
            }
        };
        Ok(member.subject().to_owned())
    }

    async fn commit_record(
        &self,
        mut tx: Tx,
        entry: Entry,
        target: &DeleteRecord,
        touched: &[String],
    ) -> Result<Committed> {
        self.hold_repo
            .publish(&mut tx, &touched.iter().map(String::as_str).collect::<Vec<_>>())
            .await?;
        let (head, record) = load_head_and_record(&mut tx, target).await?;
        self.context
            .commit(tx, entry.detail(format!("{}/{}", target.collection, target.rkey)))
            .await?;
        let (uri, cid) = record.map(|it| (it.uri, it.cid)).unzip();
        let commit =
            CommitName { cid: head.latest.block.cid.to_string(), rev: head.latest.commit.rev };
        Ok(Committed { uri, cid, commit })
    }
}

async fn load_head_and_record(
    tx: &mut Tx,
    target: &DeleteRecord,
) -> Result<(Head, Option<Record>)> {
    let head = Head::load(tx.db()).await?.ok_or_else(|| Error::not_found("repository"))?;
    head.check_identifier(&target.repo)?;
    let record = Record::load(tx.db(), &head.did, &target.collection, &target.rkey).await?;
    Ok((head, record))
}

/// Parses a submitted record. Fields that the server sets are ignored, so a client can read a
/// record, edit it and submit it again.
fn parse_fields<T: serde::de::DeserializeOwned>(
    collection: Collection,
    mut record: Map<String, Value>,
) -> Result<T> {
    if record.remove("$type").is_some_and(|kind| kind != collection.name()) {
        return Err(Error::invalid("record.$type: must be the collection"));
    }
    let server_set: &[_] = match collection {
        Collection::Captain => &["deployedAt", "region", "provider"],
        Collection::Crew => &["addedAt"],
        Collection::Barred => &["barredAt"],
    };
    record.retain(|name, _| !server_set.contains(&name.as_str()));
    serde_path_to_error::deserialize(Value::Object(record)).map_err(|error| {
        Error::invalid(format!("record: {}", json::describe(error.path(), error.inner())))
    })
}

/// Returns a submitted record's subject and the record key to store with its row. The key is `None`
/// if it is derived from the subject's DID.
fn subject_and_key(
    target: &DeleteRecord,
    collection: Collection,
    member: Option<Did>,
    pattern: Option<HandlePattern>,
) -> Result<(Subject, Option<&str>)> {
    let (key, own_key) = (&*target.rkey, member.as_ref().map(record_key_for));
    let who = Subject::one_of(None, member, None, pattern)
        .map_err(|_| Error::invalid("record: give exactly one of member and memberPattern"))?;
    match own_key {
        Some(own) if own == key => Ok((who, (collection == Collection::Barred).then_some(key))),
        Some(own) if collection == Collection::Crew => {
            Err(Error::invalid(format!("rkey: must be {own}")))
        }
        _ if key.starts_with("did:") => {
            Err(Error::invalid("rkey: a DID is the key of that DID's own record"))
        }
        _ => Ok((who, Some(key))),
    }
}
